//! The states of the whole server that decide whether a command may run. Each has its transitions in its own file.

mod busy;
mod conditions;
mod log;
mod pause;
mod role;
mod transit;

pub use busy::BusyWith;
pub use conditions::{PRIMARY_IS_DOWN, Status};
pub use log::{LogEvent, LogState};
pub use role::{Role, RoleEvent};
