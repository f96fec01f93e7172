//! A core's connections, by token.

use super::io::Token;
use super::outbound::Outbound;
use super::state::Connection;

#[derive(Default)]
enum Slot {
    /// Free, or waiting for its socket to close.
    #[default]
    Empty,
    Open(Box<Connection>),
    /// Taken out while its commands run.
    Running,
    Outbound(Outbound),
}

#[derive(Default)]
pub struct Connections {
    slots: Vec<Slot>,
    free: Vec<Token>,
}

impl Connections {
    pub fn reserve(&mut self) -> Token {
        self.free.pop().unwrap_or_else(|| {
            self.slots.push(Slot::Empty);
            self.slots.len() - 1
        })
    }

    pub fn reserve_outbound(&mut self, outbound: Outbound) -> Token {
        let token = self.reserve();
        self.slots[token] = Slot::Outbound(outbound);
        token
    }

    #[inline]
    pub fn outbound(&self, token: Token) -> Option<&Outbound> {
        if let Slot::Outbound(outbound) = &self.slots[token] { Some(outbound) } else { None }
    }

    pub fn free(&mut self, token: Token) {
        self.free.push(token);
    }

    pub fn tokens(&self) -> std::ops::Range<Token> {
        0..self.slots.len()
    }

    #[inline]
    pub fn get(&mut self, token: Token) -> Option<&mut Connection> {
        match self.slots.get_mut(token)? {
            Slot::Open(connection) => Some(connection),
            _ => None,
        }
    }

    /// As `get`, for a token that may have gone to a later connection.
    #[inline]
    pub fn get_client(&mut self, token: Token, client_id: u64) -> Option<&mut Connection> {
        self.get(token).filter(|connection| connection.client.handle.id == client_id)
    }

    #[inline]
    pub fn is_running(&self, token: Token) -> bool {
        matches!(self.slots[token], Slot::Running)
    }

    /// Takes a connection out, until `put` or `forget`.
    #[inline]
    pub fn take(&mut self, token: Token) -> Option<Box<Connection>> {
        self.get(token)?;
        match std::mem::replace(&mut self.slots[token], Slot::Running) {
            Slot::Open(connection) => Some(connection),
            _ => None,
        }
    }

    #[inline]
    pub fn put(&mut self, connection: Box<Connection>) {
        let token = connection.token;
        self.slots[token] = Slot::Open(connection);
    }

    pub fn forget(&mut self, token: Token) {
        self.slots[token] = Slot::Empty;
    }
}
