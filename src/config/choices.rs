//! The settings' enums: values that are one of a few words.

use std::fmt;

use super::kinds::Named;

/// Declares enums with the word for each variant. Real defaults are in the settings table.
macro_rules! choices {
    ($($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)+ })+) => {$(
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
        pub enum $name {
            #[default]
            $($(#[$variant_doc])* $variant,)+
        }

        impl Named for $name {
            const ALL: &[Self] = &[$(Self::$variant),+];

            fn word(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)+
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str(self.word())
            }
        }
    )+};
}

choices! {
    /// When the log is forced to disk.
    AppendFsync {
        Everysec = "everysec",
        Always = "always",
        No = "no",
    }

    /// The least severe messages that reach the log.
    LogLevel {
        Debug = "debug",
        Verbose = "verbose",
        Notice = "notice",
        Warning = "warning",
        Nothing = "nothing",
    }

    /// The channels that a new ACL user may use.
    ChannelDefault {
        Resetchannels = "resetchannels",
        Allchannels = "allchannels",
    }

    /// How cluster clients are told to reach the node.
    EndpointType {
        Ip = "ip",
        Hostname = "hostname",
        Unknown = "unknown-endpoint",
    }

    /// Which clients may use a dangerous feature.
    Permit {
        No = "no",
        Yes = "yes",
        /// Only those on loopback or the Unix socket.
        Local = "local",
    }

    /// Which keys go when `maxmemory` is reached.
    EvictionPolicy {
        VolatileLru = "volatile-lru",
        VolatileLfu = "volatile-lfu",
        VolatileRandom = "volatile-random",
        VolatileTtl = "volatile-ttl",
        AllkeysLru = "allkeys-lru",
        AllkeysLfu = "allkeys-lfu",
        AllkeysRandom = "allkeys-random",
        NoEviction = "noeviction",
    }

    /// Whether each core's thread stays on one CPU.
    Pinning {
        Auto = "auto",
        Yes = "yes",
        No = "no",
    }

    /// How a command reaches a shard that another core owns.
    Routing {
        /// Whichever is cheaper at the moment.
        Auto = "auto",
        /// Hand the command to the owner wherever that is possible.
        Post = "post",
        /// Take the shard's latch and run the command in place.
        Borrow = "borrow",
    }

    /// The kernel interface for sockets and the log.
    IoBackend {
        /// io_uring, or epoll where that is denied.
        Auto = "auto",
        IoUring = "io_uring",
        Epoll = "epoll",
    }

    /// Whether a TLS client must show a certificate.
    ClientCertificates {
        Yes = "yes",
        No = "no",
        /// One that is shown must be valid.
        Optional = "optional",
    }

    /// Whether to report to a service manager.
    Supervision {
        No = "no",
        Systemd = "systemd",
        Auto = "auto",
    }
}

impl Permit {
    pub fn allows(self, client_is_local: bool) -> bool {
        self == Self::Yes || (self == Self::Local && client_is_local)
    }
}

impl EvictionPolicy {
    /// Whether only keys with a deadline may go.
    pub fn is_volatile(self) -> bool {
        matches!(self, Self::VolatileLru | Self::VolatileLfu | Self::VolatileRandom | Self::VolatileTtl)
    }

    /// Whether keys carry a use count rather than the time of their last use.
    pub fn is_lfu(self) -> bool {
        matches!(self, Self::VolatileLfu | Self::AllkeysLfu)
    }
}
