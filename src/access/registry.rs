//! The users. A [`User`] never changes: a change replaces it, under all the latches, and raises the admission version.
//! Each client keeps its user at hand, or nothing if that user may do everything, so a check takes no lock.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use parking_lot::Mutex;

use super::denial_log::DenialLog;
use super::rules::DEFAULT_USER;
use super::user::User;

/// By name. The default user is always among them.
pub type Users = BTreeMap<Box<[u8]>, Arc<User>>;

#[derive(Default)]
pub struct Acl {
    pub users: Mutex<Users>,
    default_has_password: AtomicBool,
    default_is_off: AtomicBool,
    pub denials: Mutex<DenialLog>,
}

impl Acl {
    pub fn new(default: User) -> Self {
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
