//! The server's settings, under Redis's names and with its defaults and units.
//!
//! - `table` declares each setting once, for the file, the flags, `--help` and `CONFIG GET`/`SET`.
//! - `kinds`, `choices`, `values` and `events` read and print their values.
//! - `foreign` lists the Redis directives that have no effect here, and those that must be refused.
//! - [`Loader`] reads `redis.conf` files and command-line directives.
//! - A refused value leaves the [`Config`] as it was.

mod choices;
mod events;
mod file;
mod foreign;
mod kinds;
pub mod logging;
#[cfg(test)]
mod manual;
mod rewrite;
mod table;
mod text;
mod values;

pub use choices::{
    AppendFsync, ChannelDefault, ClientCertificates, EndpointType, EvictionPolicy, IoBackend, LogLevel,
    Pinning, Routing, Supervision,
};
pub use events::EventClass;
pub use file::Loader;
pub use kinds::system_reason;
pub use rewrite::{excuse_directory_sync, sync_parent};
pub use table::{Config, Line, Origin, SHARDS_MAX};
pub use text::{decode, lines};
pub use values::{BindAddress, Endpoint, OutputLimit};

/// Whether `CONFIG SET` may change a setting.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Access {
    Live,
    Immutable,
    /// Live only for clients that `enable-protected-configs` permits.
    Protected,
}

/// One row of the settings table.
pub struct Setting {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub default: &'static str,
    pub help: &'static str,
    pub access: Access,
    backing: Backing,
}

/// Where a setting's value lives.
enum Backing {
    Field {
        show: fn(&Config) -> String,
        assign: fn(&mut Config, &str) -> Result<(), String>,
        hint: fn() -> String,
    },
    /// Remembered for `CONFIG GET`, and otherwise without effect.
    Inert,
    /// Belongs to a missing feature, so only the default, which turns that feature off, is accepted.
    Missing { feature: &'static str },
}

impl Setting {
    /// The name, then the aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }

    /// The form of the value, such as `yes|no`. `None` for a directive that Holdfast only recognises.
    pub fn hint(&self) -> Option<String> {
        match self.backing {
            Backing::Field { hint, .. } => Some(hint()),
            Backing::Inert | Backing::Missing { .. } => None,
        }
    }

    fn takes_many_words(&self) -> bool {
        self.hint().is_none_or(|hint| hint.contains(' '))
    }
}

/// Every setting that `CONFIG GET` reports.
pub fn settings() -> impl Iterator<Item = &'static Setting> {
    table::SETTINGS.iter().chain(foreign::SETTINGS)
}

/// Finds a setting by its name or an alias, in any case.
pub fn find(name: impl AsRef<[u8]>) -> Option<&'static Setting> {
    settings()
        .find(|setting| setting.names().any(|known| known.as_bytes().eq_ignore_ascii_case(name.as_ref())))
}

/// Why a setting was refused. It displays as the reply to `CONFIG SET`, less the `ERR ` in front.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetError {
    #[error("Unknown option or number of arguments for CONFIG SET - '{name}'")]
    Unknown { name: String },
    #[error("CONFIG SET failed (possibly related to argument '{name}') - {reason}")]
    Refused { name: String, reason: String },
}

impl SetError {
    fn refused(name: &[u8], reason: impl Into<String>) -> Self {
        Self::Refused { name: String::from_utf8_lossy(name).into_owned(), reason: reason.into() }
    }
}

fn find_or_refuse(name: &[u8]) -> Result<&'static Setting, SetError> {
    find(name).ok_or_else(|| SetError::Unknown { name: String::from_utf8_lossy(name).into_owned() })
}

impl Config {
    /// The value as `CONFIG GET` prints it.
    pub fn get(&self, setting: &Setting) -> String {
        match setting.backing {
            Backing::Field { show, .. } => show(self),
            Backing::Inert | Backing::Missing { .. } => {
                self.inert.get(setting.name).map_or(setting.default, String::as_str).to_owned()
            }
        }
    }

    /// Changes one setting, whatever its [`Access`].
    pub fn set(&mut self, name: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), SetError> {
        let name = name.as_ref();
        self.assign(find_or_refuse(name)?, value.as_ref()).map_err(|reason| SetError::refused(name, reason))
    }

    /// `CONFIG SET`: returns a copy with every change made, or the first reason against one of them.
    pub fn with_live_changes<'a>(
        &self,
        changes: impl IntoIterator<Item = (&'a [u8], &'a [u8])>,
        may_set_protected: bool,
    ) -> Result<Self, SetError> {
        let mut checked: Vec<(&Setting, &[u8])> = Vec::new();
        for (name, value) in changes {
            let setting = find_or_refuse(name)?;
            let objection = match setting.access {
                // Tools that apply a whole configuration repeat `port` and `bind`, which Redis can change.
                Access::Immutable if !self.already_has(setting, value) => Some("can't set immutable config"),
                Access::Protected if !may_set_protected => Some("can't set protected config"),
                _ if checked.iter().any(|(seen, _)| seen.name == setting.name) => Some("duplicate parameter"),
                _ => None,
            };
            if let Some(reason) = objection {
                return Err(SetError::refused(name, reason));
            }
            checked.push((setting, value));
        }
        let mut changed = self.clone();
        for (setting, value) in checked {
            changed
                .assign(setting, value)
                .map_err(|reason| SetError::refused(setting.name.as_bytes(), reason))?;
        }
        Ok(changed)
    }

    /// `REPLICAOF`: returns a copy with another primary, or none.
    pub fn with_primary(&self, replicaof: Option<Endpoint>) -> Self {
        Self { replicaof, ..self.clone() }
    }

    fn already_has(&self, setting: &Setting, value: &[u8]) -> bool {
        let mut changed = self.clone();
        changed.assign(setting, value).is_ok() && changed == *self
    }

    /// The name in `dir` that a server claims, to keep other servers and repairs away from its log.
    pub fn log_claim(&self) -> String {
        format!("{}/{}", self.appenddirname, self.appendfilename)
    }

    /// As `INFO` and `HELLO` name it.
    pub fn mode(&self) -> &'static str {
        if self.cluster_enabled { "cluster" } else { "standalone" }
    }

    /// The directives that were given but have no effect in Holdfast, in alphabetical order.
    pub fn inert_directives(&self) -> impl Iterator<Item = &'static str> {
        self.inert.keys().copied()
    }

    fn assign(&mut self, setting: &Setting, value: &[u8]) -> Result<(), String> {
        let value = str::from_utf8(value).map_err(|_| "argument must be valid UTF-8")?;
        match setting.backing {
            Backing::Field { assign, .. } => assign(self, value),
            Backing::Inert => {
                self.inert.insert(setting.name, value.to_owned());
                Ok(())
            }
            Backing::Missing { .. } if value.eq_ignore_ascii_case(setting.default) => Ok(()),
            Backing::Missing { feature } => Err(foreign::refusal(feature)),
        }
    }
}

#[cfg(test)]
mod tests;
