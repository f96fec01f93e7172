//! What a request is: its arguments, the facts about its command, and the errors that it can meet.

mod args;
mod category;
mod command;
mod denial;
mod error;
mod plan;
mod renaming;
mod table;

pub use args::Args;
pub use category::Categories;
pub use command::{Access, Command, Flags, Group, Keys, Outcome};
pub use denial::{Denial, Reason};
pub use error::CommandError;
pub use plan::{Place, Plan, ShardSet};
pub use renaming::{is_absent_command, is_hidden};
#[cfg(feature = "unstable-internals")]
pub use table::find_subcommand;
pub use table::{Refusal, Table};
