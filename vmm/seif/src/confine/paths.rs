//! The Landlock rules. A kernel enforces those that it knows, and one without Landlock none.

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, CompatLevel, Compatible, NetPort, PathBeneath,
    PathFd, Ruleset, RulesetAttr, RulesetCreatedAttr, Scope, make_bitflags,
};
use seif_world::{Need, Reach};

use super::Cause;

/// The newest version whose restrictions have been tried with Seif.
const VERSION: ABI = ABI::V6;

pub(super) fn restrict(reach: &Reach) -> Result<(), Cause> {
    // The first Landlock refuses every rename and link between folders, whatever the rules say.
    if !knows_moves() && reach.files.iter().any(|(_, need)| *need == Need::Write) {
        return Ok(());
    }
    let mut rules = Ruleset::default()
        .handle_access(AccessFs::from_all(VERSION))?
        .handle_access(AccessNet::from_all(VERSION))?
        .scope(Scope::from_all(VERSION))?
        .create()?;
    for (file, need) in &reach.files {
        // The crate drops the rights on folders from a rule on a file.
        rules = rules.add_rule(PathBeneath::new(file, rights(*need)))?;
    }
    for file in reach.entries() {
        rules = rules.add_rule(PathBeneath::new(file?, rights(Need::Read)))?;
    }
    if let Ok(kvm) = PathFd::new("/dev/kvm") {
        let rights = make_bitflags!(AccessFs::{ReadFile | WriteFile | IoctlDev});
        rules = rules.add_rule(PathBeneath::new(kvm, rights))?;
    }
    for &port in &reach.ports {
        rules = rules.add_rule(NetPort::new(port, AccessNet::ConnectTcp))?;
    }
    Ok(rules.restrict_self().map(drop)?)
}

fn knows_moves() -> bool {
    let strict = Ruleset::default().set_compatibility(CompatLevel::HardRequirement);
    strict.handle_access(AccessFs::Refer).is_ok()
}

fn rights(need: Need) -> BitFlags<AccessFs> {
    match need {
        Need::List => AccessFs::ReadDir.into(),
        Need::Read => make_bitflags!(AccessFs::{ReadDir | ReadFile}),
        Need::Write => make_bitflags!(AccessFs::{
            ReadDir | ReadFile | WriteFile | Truncate | Refer
                | MakeDir | MakeReg | MakeSym | RemoveDir | RemoveFile
        }),
    }
}
