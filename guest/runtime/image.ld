/* Two segments, each at the start of a huge page, from layout::RUNTIME. */

ENTRY(seif_entries)

PHDRS {
    text PT_LOAD FLAGS(5);
    data PT_LOAD FLAGS(6);
}

SECTIONS {
    . = 0x7fff80200000;
    .text : { KEEP(*(.text.vdso)) KEEP(*(.text.entries)) *(.text .text.*) } :text
    .rodata : { *(.rodata .rodata.* .data.rel.ro .data.rel.ro.*) } :text
    .got : { *(.got .got.*) } :text
    . = 0x7fff80400000;
    .data : { *(.data .data.*) } :data
    .bss : { *(.bss .bss.* COMMON) } :data
    /DISCARD/ : { *(.eh_frame .eh_frame_hdr .gcc_except_table* .note* .comment) }
}
