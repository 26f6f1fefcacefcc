//! Labels, clearance, `send` and `recv`.

use std::thread;
use std::time::{Duration, Instant};

use seif_sdk::{self as seif, Bytes, Inbox, Label, Outgoing, TaskResult};

use crate::{fails, scenarios};

scenarios! {
    a_label_only_rises_and_stops_at_the_clearance,
    labels_compare_join_and_meet,
    messages_keep_their_order_sender_and_label,
    a_hidden_message_waits_for_a_rise,
    drop_hidden_follows_the_paper,
    a_send_tells_nothing_of_the_receiver,
    a_receive_times_out,
    a_payload_of_16_mib_arrives_whole,
    send_recv_and_batches_lose_nothing,
    a_waiting_thread_does_not_block_the_others,
}

fn a_label_only_rises_and_stops_at_the_clearance() -> TaskResult {
    assert_eq!((&*seif::label()?, &*seif::clearance()?), ("public", "top"));
    seif::set_clearance("bob & alice")?;
    fails!(seif::set_clearance("top"), Denied(_));
    seif::set_label("alice")?;
    fails!(seif::set_label("public"), Denied(why) if why.contains("alice"));
    fails!(seif::set_label("alice & carol"), Denied(why) if why.contains("carol"));
    fails!(seif::set_label("alice %% admin"), Denied(_));
    fails!(seif::set_clearance("bob"), Denied(_));
    fails!(seif::set_label("alice &"), Invalid(_));
    assert_eq!((&*seif::label()?, &*seif::clearance()?), ("alice", "alice & bob"));
    Ok(())
}

fn labels_compare_join_and_meet() -> TaskResult {
    let alice: Label = r#""alice" /\ True"#.parse()?;
    assert_eq!(alice, "alice");
    assert_eq!(alice.join("bob")?, "alice & bob");
    assert_eq!(alice.meet("bob")?, "alice | bob");
    assert!(alice.flows_to("alice & bob")? && !alice.flows_to("alice | bob")?);
    // Longer than the SDK's first guess.
    let many: Vec<_> = (100..160).map(|n| format!("user{n}")).collect();
    seif::set_label(&many.join("&"))?;
    assert_eq!(*seif::label()?, many.join(" & "));
    Ok(())
}

fn messages_keep_their_order_sender_and_label() -> TaskResult {
    let me = seif::task_id()?;
    let child = seif::sandbox(|| (0..50).try_for_each(|n| Ok(seif::send(me, &(n, "text"))?)))?;
    for n in 0..50 {
        let message = seif::recv()?;
        assert_eq!((message.from, &*message.label), (child, "public"));
        assert_eq!(message.decode::<(i32, String)>()?, (n, "text".into()));
    }
    assert!(seif::try_recv()?.is_none());
    Ok(())
}

fn secret_then_public() -> TaskResult {
    let me = seif::task_id()?;
    Outgoing::new(me, "secret")?.label("alice").send()?;
    Ok(seif::send(me, "public")?)
}

fn a_hidden_message_waits_for_a_rise() -> TaskResult {
    secret_then_public()?;
    assert_eq!(seif::recv()?.decode::<String>()?, "public");
    assert!(seif::try_recv()?.is_none());
    assert_eq!(seif::label()?, "public");
    seif::set_label("alice")?;
    let message = seif::recv()?;
    assert_eq!((&*message.decode::<String>()?, &*message.label), ("secret", "alice"));
    fails!(Outgoing::new(message.from, "leak")?.label("public").send(), Denied(_));
    Ok(())
}

fn drop_hidden_follows_the_paper() -> TaskResult {
    secret_then_public()?;
    assert_eq!(Inbox::new().drop_hidden().recv()?.decode::<String>()?, "public");
    seif::set_label("alice")?;
    assert!(seif::try_recv()?.is_none());
    Ok(())
}

fn a_send_tells_nothing_of_the_receiver() -> TaskResult {
    let ended = seif::to_labeled("public", || Ok(()))?;
    ended.join()?;
    seif::send(ended.task(), "hello")?;
    Ok(seif::send("123456789abcdef".parse()?, "hello")?)
}

fn a_receive_times_out() -> TaskResult {
    let (start, timeout) = (Instant::now(), Duration::from_millis(50));
    Outgoing::new(seif::task_id()?, "hidden")?.label("alice").send()?;
    assert!(seif::recv_timeout(timeout)?.is_none());
    assert!(start.elapsed() >= timeout);
    Ok(())
}

fn a_payload_of_16_mib_arrives_whole() -> TaskResult {
    let echo = seif::sandbox(|| {
        let message = seif::recv()?;
        Ok(seif::send(message.from, &Bytes(message.data))?)
    })?;
    let payload: Vec<u8> = (0..2u64 << 20).flat_map(u64::to_le_bytes).collect();
    let mut buffer = payload.clone();
    seif::send(echo, &Bytes(&buffer))?;
    buffer.fill(0);
    assert!(seif::recv()?.data == payload);
    fails!(seif::send(echo, &Bytes(vec![0; (64 << 20) + 1])), TooLarge(_));
    Ok(())
}

fn send_recv_and_batches_lose_nothing() -> TaskResult {
    let echo = seif::sandbox(|| {
        let mut inbox = Inbox::new();
        let mut request = inbox.recv()?.clone();
        while !request.data.is_empty() {
            request = inbox.send_recv(&Outgoing::new(request.from, &Bytes(request.data))?)?.clone();
        }
        Ok(())
    })?;
    // Each is larger than the room that the one before left.
    let payloads: Vec<_> = (1..40u8).map(|n| Bytes(vec![n; usize::from(n) * 100])).collect();
    let mut inbox = Inbox::new();
    for payload in &payloads {
        assert_eq!(inbox.send_recv(&Outgoing::new(echo, payload)?)?.data, payload.0);
    }
    let all = payloads.iter().map(|payload| Outgoing::new(echo, payload));
    assert_eq!(seif::send_all(&all.collect::<Result<Vec<_>, _>>()?)?, payloads.len());
    let mut echoed = Vec::new();
    while echoed.len() < payloads.len() {
        echoed.extend(inbox.recv_many(8)?.iter().map(|message| Bytes(message.data.clone())));
    }
    assert_eq!(echoed, payloads);
    Ok(seif::send(echo, &Bytes([]))?)
}

fn a_waiting_thread_does_not_block_the_others() -> TaskResult {
    let receiver = thread::spawn(seif::recv);
    thread::sleep(Duration::from_millis(20));
    seif::send(seif::task_id()?, &7)?;
    assert_eq!(receiver.join().expect("no panic")?.decode::<i32>()?, 7);
    Ok(())
}
