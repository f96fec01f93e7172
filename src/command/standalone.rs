//! Commands of features that a single server lacks. Clients probe with them, so each says so in a way they know.

use super::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::new("cluster", -2, no_cluster, "noscript", Keys::NONE).doc("3.0.0", "Says that this server is not part of a cluster."),
    Command::new("asking", 1, no_cluster, "fast", Keys::NONE).doc("3.0.0", "Says that this server is not part of a cluster."),
    Command::new("readonly", 1, no_cluster, "loading stale fast", Keys::NONE).doc("3.0.0", "Says that this server is not part of a cluster."),
    Command::new("readwrite", 1, no_cluster, "loading stale fast", Keys::NONE).doc("3.0.0", "Says that this server is not part of a cluster."),
];

fn no_cluster(_: &mut Ctx<'_>, _: Args<'_>, _: &mut Reply) -> Outcome {
    Err(CommandError::Message("This instance has cluster support disabled"))
}
