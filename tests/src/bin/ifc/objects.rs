//! Labeled values, references and privileges.

use seif_sdk::{self as seif, Handle, Inbox, Labeled, Outgoing, Privilege, Reference, TaskResult};

use crate::{fails, in_clone, scenarios};

scenarios! {
    only_reading_a_value_raises,
    a_public_task_forwards_a_value_unread,
    a_handle_cannot_be_forged,
    a_reference_is_shared_under_its_label,
    a_freed_handle_is_gone_and_a_destroyed_object_is_empty,
    a_privilege_works_only_where_it_is_passed,
    a_privilege_delegates_only_what_it_implies,
    a_fresh_principal_is_its_makers_alone,
    declassifying_and_endorsing_are_separate,
}

fn only_reading_a_value_raises() -> TaskResult {
    let (alices, bobs) = (Labeled::new("alice", &[1, 2])?, Labeled::new("bob", &3)?);
    assert_eq!((&*alices.label()?, &*seif::label()?), ("alice", "public"));
    seif::set_clearance("alice")?;
    fails!(Labeled::new("bob", &3), Denied(_));
    fails!(bobs.unlabel(), Denied(_));
    assert_eq!(seif::label()?, "public");
    assert_eq!((alices.unlabel()?, &*seif::label()?), ([1, 2], "alice"));
    fails!(Labeled::new("public", &1), Denied(_));
    Ok(())
}

fn a_public_task_forwards_a_value_unread() -> TaskResult {
    let next = || Ok::<_, seif::Error>(seif::recv()?.handles[0]);
    let reader = seif::to_labeled("alice", || Ok(Labeled::<i32>::from(next()?).unlabel()?))?;
    let relay = seif::to_labeled("public", || {
        Outgoing::new(reader.task(), "")?.attach(next()?).send()?;
        Ok(seif::label()?.to_string())
    })?;
    Outgoing::new(relay.task(), "")?.attach(Labeled::new("alice", &42)?).send()?;
    assert_eq!(relay.join()?, "public");
    assert_eq!(reader.join()?, 42);
    Ok(())
}

fn a_handle_cannot_be_forged() -> TaskResult {
    let thief = seif::to_labeled("public", || {
        let message = seif::recv()?;
        for handle in message.decode::<[Handle; 3]>()? {
            fails!(handle.label(), BadHandle(_));
            fails!(Labeled::<i32>::from(handle).unlabel(), BadHandle(_));
            fails!(Reference::from(handle).write(&0), BadHandle(_));
            fails!(Privilege::from(handle).set_label("public"), BadHandle(_));
            fails!(Outgoing::new(seif::task_id()?, "")?.attach(handle).send(), BadHandle(_));
        }
        Ok(())
    })?;
    let (value, cell) = (Labeled::new("public", &1)?, Reference::new("public", &2)?);
    seif::send(thief.task(), &[value.handle(), cell.handle(), Privilege::fresh()?.into()])?;
    thief.join()?;
    // Nor does one kind pass for another.
    fails!(Privilege::from(value.handle()).set_label("public"), BadHandle(_));
    fails!(Reference::from(value.handle()).write(&0), BadHandle(_));
    assert_eq!((value.unlabel()?, cell.read()?), (1, 2));
    Ok(())
}

fn a_reference_is_shared_under_its_label() -> TaskResult {
    let (low, high) = (Reference::new("public", &1)?, Reference::new("alice", &1)?);
    let me = seif::task_id()?;
    seif::sandbox(|| Ok(low.write(&2).and(high.write(&3)).and(seif::send(me, "done"))?))?;
    seif::recv()?;
    assert_eq!((low.read()?, &*high.label()?, &*seif::label()?), (2, "alice", "public"));
    assert_eq!((high.read()?, &*seif::label()?), (3, "alice"));
    fails!(low.write(&4), Denied(_));
    fails!(low.handle().destroy(), Denied(_));
    assert_eq!(low.read()?, 2);
    Ok(())
}

fn a_freed_handle_is_gone_and_a_destroyed_object_is_empty() -> TaskResult {
    let value = Labeled::new("public", &1)?;
    in_clone(|| {
        value.handle().free()?;
        fails!(value.unlabel(), BadHandle(_));
        Ok(())
    })?;
    assert_eq!(value.unlabel()?, 1);
    in_clone(|| Ok(value.handle().destroy()?))?;
    fails!(value.unlabel(), Failed(Failure::Destroyed));
    Ok(())
}

fn own() -> TaskResult<Privilege> {
    Ok(Privilege::own()?.ok_or("run this with --priv 'alice & bob'")?)
}

fn a_privilege_works_only_where_it_is_passed() -> TaskResult {
    let (me, own) = (seif::task_id()?, own()?);
    let (cell, public) = (Reference::new("alice", &1)?, Reference::new("public", &0)?);
    Outgoing::new(me, "")?.label("alice").send()?;
    assert!(seif::try_recv()?.is_none());
    assert_eq!(Inbox::new().privilege(own).recv()?.label, "alice");
    assert_eq!((cell.read_with(own)?, &*seif::label()?), (1, "public"));
    assert_eq!((cell.read()?, &*seif::label()?), (1, "alice"));
    fails!(public.write(&1), Denied(_));
    public.write_with(&1, own)?;
    Outgoing::new(me, "")?.label("public").privilege(own).send()?;
    fails!(seif::set_label("public"), Denied(_));
    own.set_label("public")?;
    assert_eq!(seif::recv()?.label, "public");
    assert_eq!(Labeled::new("alice & carol", &2)?.unlabel_with(own)?, 2);
    assert_eq!(seif::label()?, "carol");
    fails!(own.set_label("public"), Denied(_));
    Ok(())
}

fn a_privilege_delegates_only_what_it_implies() -> TaskResult {
    let (alice, either) = (own()?.delegate("alice")?, own()?.delegate("alice | bob")?);
    fails!(alice.delegate("bob"), Denied(_));
    fails!(either.delegate("alice"), Denied(_));
    assert!(alice.flows("alice | bob", "public")? && !either.flows("alice", "public")?);
    assert_eq!(alice.combine(own()?.delegate("bob")?)?.formula()?, "alice & bob");
    let child = seif::to_labeled("public", || {
        assert!(Privilege::own()?.is_none());
        Ok(Privilege::from(seif::recv()?.handles[0]).formula()?)
    })?;
    Outgoing::new(child.task(), "")?.attach(alice).send()?;
    assert_eq!(child.join()?, "alice");
    Ok(())
}

fn a_fresh_principal_is_its_makers_alone() -> TaskResult {
    let mine = Privilege::fresh()?;
    let name = mine.formula()?;
    assert_ne!(in_clone(|| Ok(Privilege::fresh()?.formula()?))?, Privilege::fresh()?.formula()?);
    assert!(!Privilege::fresh()?.flows(&name, "public")?);
    let secret = Labeled::new(&name, &20)?;
    let doubled = seif::to_labeled(&name, || Ok(2 * secret.unlabel()?))?;
    assert_eq!((doubled.unlabel_with(mine)?, &*seif::label()?), (40, "public"));
    Ok(())
}

fn declassifying_and_endorsing_are_separate() -> TaskResult {
    let alice = own()?.delegate("alice")?;
    let secret = Labeled::new("alice", &5)?;
    fails!(Labeled::new("true %% alice", &5), Denied(_));
    assert_eq!(alice.endorse(secret)?.label()?, "alice %% alice");
    let released = alice.declassify(secret)?;
    assert_eq!((&*released.label()?, released.unlabel()?), ("public", 5));
    assert_eq!(seif::label()?, "public");
    assert_eq!(alice.declassify(Labeled::new("alice & bob", &6)?)?.label()?, "bob");
    Ok(())
}
