//! Users and their permissions.
//!
//! A [`User`] never changes: a change replaces it, under all the latches, and raises the admission version.
//! Each client keeps its user at hand, or nothing if that user may do everything, so a check takes no lock.

mod denial;
mod selector;
mod user;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Relaxed, Release};

use parking_lot::Mutex;

pub use denial::{Denial, DenialLog, Reason};
pub use selector::{Selector, is_absent_command};
pub use user::{User, join_selectors};

use super::{Args, Channels, Client, Command, CommandError, Ctx, Engine, Handle, Outcome, Traits};

pub const DEFAULT_USER: &[u8] = b"default";

/// By name. The default user is always among them.
pub type Users = BTreeMap<Box<[u8]>, Arc<User>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RuleError {
    #[error("Syntax error")]
    Syntax,
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error(
        "Adding a pattern after the * pattern (or the 'allkeys' flag) is not valid and does not have any effect. Try 'resetkeys' to start with an empty list of patterns"
    )]
    AfterAllKeys,
    #[error(
        "Adding a pattern after the * pattern (or the 'allchannels' flag) is not valid and does not have any effect. Try 'resetchannels' to start with an empty list of channels"
    )]
    AfterAllChannels,
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error(
        "The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters"
    )]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    ArgumentOfSubcommand,
}

/// Such a name or pattern could not be written to the ACL file.
pub fn has_spaces(word: &[u8]) -> bool {
    word.iter().any(|byte| byte.is_ascii_whitespace() || matches!(byte, 0 | 0x0B))
}

#[derive(Default)]
pub struct Acl {
    users: Mutex<Users>,
    default_has_password: AtomicBool,
    default_is_off: AtomicBool,
    pub denials: Mutex<DenialLog>,
}

impl Acl {
    pub(super) fn new(default: User) -> Self {
        let acl = Self::default();
        acl.change(|users| drop(users.insert(DEFAULT_USER.into(), default.into())));
        acl
    }

    /// Once clients are served, only `Ctx::change_users` may call it.
    pub fn change(&self, change: impl FnOnce(&mut Users)) {
        let users = &mut *self.users.lock();
        change(users);
        self.default_has_password.store(users[DEFAULT_USER].passwords.is_some(), Relaxed);
        self.default_is_off.store(!users[DEFAULT_USER].is_enabled, Relaxed);
    }

    pub fn user(&self, name: &[u8]) -> Option<Arc<User>> {
        self.users.lock().get(name).cloned()
    }

    /// In the order of their names.
    pub fn users(&self) -> Vec<Arc<User>> {
        self.users.lock().values().cloned().collect()
    }

    #[inline]
    pub fn default_has_password(&self) -> bool {
        self.default_has_password.load(Relaxed)
    }

    /// Whether a new connection must say who it is.
    #[inline]
    pub fn requires_login(&self) -> bool {
        self.default_has_password() || self.default_is_off.load(Relaxed)
    }
}

impl Client {
    /// Whether it may do nothing but authenticate.
    #[inline]
    pub fn is_stranger(&self, engine: &Engine) -> bool {
        !self.authenticated && engine.acl.requires_login()
    }

    #[inline]
    pub fn check_permission(&self, command: &Command, args: Args<'_>) -> Result<(), Box<Denial>> {
        self.restrictions.as_ref().map_or(Ok(()), |user| user.check(command, args))
    }

    /// Fetches its user again. If the user has been deleted, it may do nothing more.
    #[cold]
    pub(super) fn refresh_user(&mut self, engine: &Engine) {
        if self.handle.id == 0 || self.traits.contains(Traits::MASTER) {
            return;
        }
        let name = self.handle.user.lock().clone();
        let user = engine.acl.user(&name).unwrap_or_else(|| User::new(engine, &name).into());
        self.restrictions = Some(user).filter(|user| !user.is_unrestricted());
    }
}

impl Ctx<'_> {
    pub fn authenticate(&mut self, command: &[u8], name: &[u8], password: &[u8]) -> Outcome {
        let engine = self.engine;
        let user = engine.acl.user(name).filter(|user| user.accepts(password));
        // Under the lock, so that whoever deletes the user either comes first or finds this connection.
        let users = engine.acl.users.lock();
        if user.is_some() && users.contains_key(name) {
            *self.client.handle.user.lock() = name.into();
            drop(users);
            self.client.authenticated = true;
            self.client.refresh_user(engine);
            return Ok(());
        }
        drop(users);
        let denial = Denial { reason: Reason::Auth, object: command.into(), user: name.into() };
        self.log_denial(&denial, if self.is_nested() { "multi" } else { "toplevel" });
        Err(CommandError::line("WRONGPASS invalid username-password pair or user is disabled."))
    }

    /// Makes the client what a new connection is.
    pub fn log_out(&mut self) {
        *self.client.handle.user.lock() = DEFAULT_USER.into();
        self.client.authenticated = !self.engine.acl.requires_login();
        self.client.refresh_user(self.engine);
    }

    pub fn log_denial(&self, denial: &Denial, context: &'static str) {
        self.engine.log_denial(self.config(), self.client, denial, context);
    }

    /// For a command that did not come straight from admission. A refusal is logged.
    #[inline]
    pub fn check_permission(
        &mut self,
        command: &Command,
        args: Args<'_>,
        context: &'static str,
    ) -> Result<(), Box<Denial>> {
        self.engine.refresh_admission(self.client);
        self.client.check_permission(command, args).inspect_err(|denial| self.log_denial(denial, context))
    }

    /// Needs all the shards. Closes the connections that lose their user, or a channel that they listen to.
    pub fn change_users(&mut self, change: impl FnOnce(&mut Users)) {
        let engine = self.engine;
        engine.acl.change(change);
        engine.admission_version.fetch_add(1, Release);
        let user_of = |handle: &Handle| {
            let name = handle.user.lock().clone();
            engine.acl.user(&name)
        };
        let mut victims = engine.client_handles();
        victims.retain(|handle| user_of(handle).is_none());
        for kind in [Channels::Plain, Channels::Patterns, Channels::Sharded] {
            for (channel, handle) in self.hub().subscriptions(kind) {
                let allows =
                    |selector: &Selector| selector.allows_channel(channel, kind == Channels::Patterns);
                if user_of(handle).is_some_and(|user| !user.selectors.iter().any(allows)) {
                    victims.push(handle.clone());
                }
            }
        }
        victims.iter().for_each(|handle| self.disconnect(handle));
    }

    /// What `requirepass` does.
    pub(super) fn set_default_password(&mut self, password: Option<&str>) {
        self.change_users(|users| {
            let changed = User::clone(&users[DEFAULT_USER]).with_password(password);
            users.insert(DEFAULT_USER.into(), changed.into());
        });
    }
}
