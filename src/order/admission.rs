//! What the engine does for a client before its commands have latches.

use std::sync::Arc;

use super::engine::Engine;
use crate::access::{Rules, User};
use crate::client::{Client, Handle, Peer, Traits};
use crate::config::{ChannelDefault, Config};
use crate::request::Denial;

impl Engine {
    pub fn new_handle(&self, core: usize, token: usize, peer: Peer) -> Arc<Handle> {
        self.clients.new_handle((core, self.cores[core].messages.clone()), token, peer, self.clock.moment())
    }

    pub fn acl_rules(&self) -> Rules {
        Rules {
            commands: self.commands,
            allows_all_channels: self.config().acl_pubsub_default == ChannelDefault::Allchannels,
        }
    }

    #[inline]
    pub fn admission_is_current(&self, client: &Client) -> bool {
        client.admission_version == self.clients.admission_version()
    }

    /// Call before admitting a client's commands.
    #[inline]
    pub fn refresh_admission(&self, client: &mut Client) {
        let version = self.clients.admission_version();
        if std::mem::replace(&mut client.admission_version, version) != version {
            self.refresh_user(client);
        }
    }

    /// Fetches a client's user again. If the user has been deleted, the client may do nothing more.
    #[cold]
    pub fn refresh_user(&self, client: &mut Client) {
        if client.handle.id != 0 && !client.traits.contains(Traits::MASTER) {
            let name = client.handle.user.lock().clone();
            let user = self.acl.user(&name).unwrap_or_else(|| User::new(self.acl_rules(), &name).into());
            client.restrictions = Some(user).filter(|user| !user.is_unrestricted());
        }
    }

    #[cold]
    pub fn log_denial(&self, config: &Config, client: &Client, denial: &Denial, context: &'static str) {
        client.show();
        let line = client.handle.describe(self.commands, config, self.clock.moment());
        self.acl.denials.lock().add(denial, context, line, self.clock.unix_millis(), config.acllog_max_len);
    }
}
