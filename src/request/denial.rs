//! Why a user may not run a command, in the words of the reply.

/// Later ones got further through the checks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Reason {
    Auth,
    Command,
    Key,
    Channel,
}

impl Reason {
    pub fn name(self) -> &'static str {
        ["auth", "command", "key", "channel"][self as usize]
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Denial {
    pub reason: Reason,
    /// The command, key or channel.
    pub object: Box<[u8]>,
    pub user: Box<[u8]>,
}

impl Denial {
    /// For an administrator.
    pub fn in_full(&self) -> Vec<u8> {
        let verb = if self.reason == Reason::Command { "run" } else { "access" };
        let middle = format!(" has no permissions to {verb} the '");
        [b"User ", &*self.user, middle.as_bytes(), &self.object, b"' ", self.reason.name().as_bytes()]
            .concat()
    }

    /// For the client that was refused.
    pub fn in_brief(&self) -> Vec<u8> {
        match self.reason {
            Reason::Command => self.in_full(),
            other => format!("No permissions to access a {}", other.name()).into(),
        }
    }
}
