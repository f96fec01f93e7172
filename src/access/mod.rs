//! Users and their permissions (ACLs).

mod denial_log;
mod registry;
mod rules;
mod selector;
mod user;

pub use registry::{Acl, Users};
pub use rules::{DEFAULT_USER, RuleError, Rules, has_spaces};
pub use selector::Selector;
pub use user::{User, join_selectors};
