//! The text of `INFO`, to which each feature adds its section.

use std::fmt::Display;
use std::io::Write;

#[derive(Default)]
pub struct Fields(pub Vec<u8>);

impl Fields {
    pub fn add(&mut self, name: impl Display, value: impl Display) {
        let _ = write!(self.0, "{name}:{value}\r\n");
    }

    /// For a name that ends in bytes which a client chose, and which need not be text.
    pub fn add_named_by(&mut self, prefix: &str, name: &[u8], value: impl Display) {
        self.0.extend(prefix.as_bytes().iter().chain(name));
        self.add("", value);
    }

    pub fn flag(&mut self, name: &str, yes: bool) {
        self.add(name, u8::from(yes));
    }
}
