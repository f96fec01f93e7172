//! Permissions and connections, as a command changes them.

use super::state::Ctx;
use crate::access::{DEFAULT_USER, Selector, User, Users};
use crate::client::{Channels, Handle};
use crate::request::{Args, Command, CommandError, Denial, Outcome, Reason};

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
            self.engine.refresh_user(self.client);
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
        self.engine.refresh_user(self.client);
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
        engine.clients.readmit();
        let user_of = |handle: &Handle| {
            let name = handle.user.lock().clone();
            engine.acl.user(&name)
        };
        let mut victims = engine.clients.all();
        victims.retain(|handle| user_of(handle).is_none());
        for kind in [Channels::Plain, Channels::Patterns, Channels::Sharded] {
            for (channel, handle) in self.pushes().subscriptions(kind) {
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

    /// Closes a connection. The caller's own closes after its reply.
    pub fn disconnect(&mut self, handle: &Handle) {
        if handle.id == self.client.handle.id {
            self.client.quitting = true;
        } else {
            handle.close();
            self.engine.clients.open.lock().remove(&handle.id);
        }
    }
}
