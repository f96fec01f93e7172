//! The Redis directives that Holdfast recognises without implementing.
//!
//! One that tunes something Holdfast does differently is accepted, so that an existing `redis.conf` works.
//! One that asks for a missing feature is refused: running without it could lose or expose data.

use super::{Access, Backing, Setting};

type Names = &'static [&'static str];

const fn inert(name: &'static str, aliases: Names, default: &'static str) -> Setting {
    Setting { name, aliases, default, help: "", access: Access::Live, backing: Backing::Inert }
}

const fn missing(name: &'static str, aliases: Names, off: &'static str, feature: &'static str) -> Setting {
    Setting { backing: Backing::Missing { feature }, ..inert(name, aliases, off) }
}

pub(super) static SETTINGS: &[Setting] = &[
    // Redis's allocator, threads and process.
    inert("activedefrag", &[], "no"),
    inert("active-defrag-cycle-min", &[], "1"),
    inert("active-defrag-cycle-max", &[], "25"),
    inert("active-defrag-ignore-bytes", &[], "104857600"),
    inert("active-defrag-max-scan-fields", &[], "1000"),
    inert("active-defrag-threshold-lower", &[], "10"),
    inert("active-defrag-threshold-upper", &[], "100"),
    inert("jemalloc-bg-thread", &[], "yes"),
    inert("disable-thp", &[], "yes"),
    inert("io-threads", &[], "1"),
    inert("io-threads-do-reads", &[], "no"),
    inert("server-cpulist", &["server_cpulist"], ""),
    inert("bio-cpulist", &["bio_cpulist"], ""),
    inert("aof-rewrite-cpulist", &["aof_rewrite_cpulist"], ""),
    inert("bgsave-cpulist", &["bgsave_cpulist"], ""),
    inert("always-show-logo", &[], "no"),
    inert("set-proc-title", &[], "yes"),
    inert("proc-title-template", &[], "{title} {listen-addr} {server-mode}"),
    inert("crash-log-enabled", &[], "yes"),
    inert("crash-memcheck-enabled", &[], "yes"),
    inert("ignore-warnings", &[], ""),
    inert("locale-collate", &[], ""),
    inert("oom-score-adj-values", &[], "0 200 800"),
    inert("syslog-ident", &[], "redis"),
    inert("syslog-facility", &[], "local0"),
    inert("hide-user-data-from-log", &[], "no"),
    // Tuning of mechanisms that Holdfast builds differently.
    inert("activerehashing", &[], "yes"),
    inert("active-expire-effort", &[], "1"),
    inert("dynamic-hz", &[], "yes"),
    inert("lazyfree-lazy-eviction", &[], "no"),
    inert("lazyfree-lazy-expire", &[], "no"),
    inert("lazyfree-lazy-server-del", &[], "no"),
    inert("lazyfree-lazy-user-del", &[], "no"),
    inert("list-compress-depth", &[], "0"),
    inert("maxmemory-eviction-tenacity", &[], "10"),
    inert("max-new-connections-per-cycle", &[], "10"),
    inert("max-new-tls-connections-per-cycle", &[], "1"),
    inert("tls-dh-params-file", &[], ""),
    inert("tls-prefer-server-ciphers", &[], "no"),
    inert("tls-session-caching", &[], "yes"),
    inert("tls-session-cache-size", &[], "20480"),
    inert("tls-session-cache-timeout", &[], "300"),
    inert("aof-rewrite-incremental-fsync", &[], "yes"),
    inert("aof-timestamp-enabled", &[], "no"),
    inert("rdb-save-incremental-fsync", &[], "yes"),
    inert("rdb-del-sync-files", &[], "no"),
    inert("sanitize-dump-payload", &[], "no"),
    inert("dual-channel-replication-enabled", &[], "no"),
    inert("propagation-error-behavior", &[], "ignore"),
    inert("repl-disable-tcp-nodelay", &[], "no"),
    inert("repl-diskless-load", &[], "disabled"),
    inert("repl-diskless-sync", &[], "yes"),
    inert("repl-diskless-sync-delay", &[], "5"),
    inert("repl-diskless-sync-max-replicas", &[], "0"),
    inert("replica-ignore-disk-write-errors", &[], "no"),
    inert("replica-lazy-flush", &["slave-lazy-flush"], "no"),
    // Details of features that are off, since the directives that turn them on are refused.
    inert("enable-module-command", &[], "no"),
    // The cluster bus, which a cluster of one node does without.
    inert("cluster-allow-pubsubshard-when-down", &[], "yes"),
    inert("cluster-allow-reads-when-down", &[], "no"),
    inert("cluster-allow-replica-migration", &[], "yes"),
    inert("cluster-announce-bus-port", &[], "0"),
    inert("cluster-announce-human-nodename", &[], ""),
    inert("cluster-link-sendbuf-limit", &[], "0"),
    inert("cluster-migration-barrier", &[], "1"),
    inert("cluster-port", &[], "0"),
    inert("cluster-replica-no-failover", &["cluster-slave-no-failover"], "no"),
    inert("cluster-replica-validity-factor", &["cluster-slave-validity-factor"], "10"),
    inert("cluster-node-timeout", &[], "15000"),
    inert("cluster-require-full-coverage", &[], "yes"),
    inert("tls-cluster", &[], "no"),
    // Switches of missing features, each with the value that means off.
    missing("syslog-enabled", &[], "no", "logging to syslog"),
    missing("oom-score-adj", &[], "no", "adjusting the OOM score"),
    missing("maxmemory-clients", &[], "0", "evicting clients"),
    missing("bind-source-addr", &[], "", "choosing the address of outgoing connections"),
    missing("socket-mark-id", &[], "0", "marking sockets"),
    missing("shutdown-on-sigint", &[], "default", "other ways to shut down on a signal"),
    missing("shutdown-on-sigterm", &[], "default", "other ways to shut down on a signal"),
];

/// The missing feature behind a lower-case directive that is not in the table, if there is one.
pub(super) fn missing_feature(directive: &str) -> Option<&'static str> {
    match directive {
        "loadmodule" => Some("modules"),
        _ if directive.starts_with("tls-") => Some("this TLS option"),
        _ if directive.starts_with("cluster-") => Some("this cluster option"),
        "sentinel" => Some("running as a Sentinel"),
        _ => None,
    }
}

pub(super) fn refusal(feature: &str) -> String {
    format!("Holdfast does not support {feature}")
}
