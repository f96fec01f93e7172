//! The one table of settings. A row makes a field of [`Config`], a directive, a flag and a line of `--help`.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::choices::{
    AppendFsync, ChannelDefault, ClientCertificates, EndpointType, EvictionPolicy, IoBackend, LogLevel,
    Permit, Pinning, Routing, Supervision,
};
use super::events::{EventClass, EventLetters};
use super::kinds::{Directory, FileName, Frequency, Host, Integer, Kind, Mode, OneOf, Optional, Size, YesNo};
use super::values::{
    BindAddress, BindAddresses, Endpoint, HostAndPort, LimitsByClass, OutputLimits, Percentiles, SavePoint,
    SavePoints,
};
use super::{Access, Backing, Setting};

/// A set of shards must fit in one 128-bit mask.
pub const SHARDS_MAX: usize = 128;

// Redis's bounds, which its refusals quote.
const INT: i128 = i32::MAX as i128;
const LONG: i128 = i64::MAX as i128;
const MEGABYTE: i128 = 1 << 20;

/// A directive that may be given many times, and that only the command table can make sense of.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Line {
    pub place: String,
    pub words: Vec<Vec<u8>>,
}

/// Where a configuration came from.
#[derive(Clone, Debug, PartialEq)]
pub struct Origin {
    pub file: PathBuf,
    /// The directory that relative paths in the file started from.
    pub(super) start_dir: PathBuf,
    /// As it was asked for. A count that was taken from the machine must not become a fixed one.
    pub(super) shards: usize,
}

/// A row is a help line, then `field: Type = "name" | "alias", kind, "default", access;`.
macro_rules! settings {
    ($(
        #[doc = $help:literal]
        $field:ident: $type:ty = $name:literal $(| $alias:literal)*, $kind:expr, $default:literal, $access:ident;
    )+) => {
        /// The value of every setting.
        #[derive(Clone, Debug, PartialEq)]
        pub struct Config {
            $(#[doc = $help] pub $field: $type,)+
            /// The `user` directives.
            pub users: Vec<Line>,
            /// The `rename-command` directives, each of two words.
            pub renames: Vec<Line>,
            /// The values given for directives that have no effect.
            pub(super) inert: BTreeMap<&'static str, String>,
            /// `None` if the server was started without a file.
            pub origin: Option<Origin>,
        }

        impl Default for Config {
            fn default() -> Self {
                Self {
                    // Only `dir` can fail, when the working directory is gone; start-up then reports it.
                    $($field: $kind.parse($default, &<$type>::default()).unwrap_or_default(),)+
                    users: Vec::new(),
                    renames: Vec::new(),
                    inert: BTreeMap::new(),
                    origin: None,
                }
            }
        }

        pub(super) static SETTINGS: &[Setting] = &[$(Setting {
            name: $name,
            aliases: &[$($alias),*],
            default: $default,
            help: $help.trim_ascii(),
            access: Access::$access,
            backing: Backing::Field {
                show: |config| $kind.show(&config.$field),
                assign: |config, text| $kind.parse(text, &config.$field).map(|value| config.$field = value),
                hint: || Kind::<$type>::hint(&$kind),
            },
        }),+];
    };
}

settings! {
    /// TCP port to listen on; 0 turns TCP off.
    port: u16 = "port", Integer(0, 65535), "6379", Immutable;
    /// Addresses to listen on; * is all of IPv4, ::* all of IPv6, and a leading - makes one optional.
    bind: Vec<BindAddress> = "bind", BindAddresses, "127.0.0.1 -::1", Immutable;
    /// Unix socket to listen on.
    unixsocket: Option<PathBuf> = "unixsocket", Optional("path"), "", Immutable;
    /// Permissions of the Unix socket; 0 leaves them to the umask.
    unixsocketperm: u32 = "unixsocketperm", Mode, "0", Immutable;
    /// Connections that may wait to be accepted.
    tcp_backlog: i32 = "tcp-backlog", Integer(0, INT), "511", Immutable;
    /// Seconds of silence before a connection is probed; 0 never probes.
    tcp_keepalive: u32 = "tcp-keepalive", Integer(0, INT), "300", Live;
    /// Seconds after which an idle client is disconnected; 0 keeps it.
    timeout: u32 = "timeout", Integer(0, INT), "0", Live;
    /// Most clients connected at once.
    maxclients: usize = "maxclients", Integer(1, u32::MAX as i128), "10000", Live;
    /// Refuse clients from other machines while no password is set.
    protected_mode: bool = "protected-mode", YesNo, "yes", Live;
    /// Password that clients must give with AUTH.
    requirepass: Option<String> = "requirepass", Optional("password"), "", Live;
    /// File that defines the ACL users.
    aclfile: Option<PathBuf> = "aclfile", Optional("path"), "", Immutable;
    /// Entries kept in the ACL log.
    acllog_max_len: usize = "acllog-max-len", Integer(0, LONG), "128", Live;
    /// Whether a new ACL user may use all channels or none.
    acl_pubsub_default: ChannelDefault = "acl-pubsub-default", OneOf, "resetchannels", Live;

    /// TCP port for TLS, on the addresses of bind; 0 turns TLS off.
    tls_port: u16 = "tls-port", Integer(0, 65535), "0", Immutable;
    /// The server's certificate chain, as PEM.
    tls_cert_file: Option<PathBuf> = "tls-cert-file", Optional("path"), "", Immutable;
    /// The server's private key, as unencrypted PEM.
    tls_key_file: Option<PathBuf> = "tls-key-file", Optional("path"), "", Immutable;
    /// The authorities that sign clients' certificates, as PEM.
    tls_ca_cert_file: Option<PathBuf> = "tls-ca-cert-file", Optional("path"), "", Immutable;
    /// Whether a TLS client must show a certificate.
    tls_auth_clients: ClientCertificates = "tls-auth-clients", OneOf, "yes", Immutable;
    /// Versions to accept, from TLSv1.2 and TLSv1.3; "" is both.
    tls_protocols: Option<String> = "tls-protocols", Optional("versions"), "", Immutable;
    /// Reach the primary over TLS.
    tls_replication: bool = "tls-replication", YesNo, "no", Immutable;
    /// The certificate chain to show to the primary, if not the server's own.
    tls_client_cert_file: Option<PathBuf> = "tls-client-cert-file", Optional("path"), "", Immutable;
    /// The private key of that certificate.
    tls_client_key_file: Option<PathBuf> = "tls-client-key-file", Optional("path"), "", Immutable;

    /// Shards, each with its own thread and log; 0 is one for each CPU that the process may use.
    shards: usize = "shards", Integer(0, SHARDS_MAX as i128), "0", Immutable;
    /// How a command reaches a shard that another core owns.
    cross_shard_routing: Routing = "cross-shard-routing", OneOf, "auto", Live;
    /// Pin each shard's thread to a CPU; auto does if there are at least as many shards as CPUs.
    pin_cores: Pinning = "pin-cores", OneOf, "auto", Immutable;
    /// Microseconds that a core keeps polling after its last event, before it sleeps.
    busy_poll_micros: u64 = "busy-poll-micros", Integer(0, 1_000_000), "0", Live;
    /// The most commands of one pipeline that run together as a single step.
    pipeline_batch_size: usize = "pipeline-batch-size", Integer(1, 1024), "64", Live;
    /// Kernel interface for I/O; auto falls back to epoll where io_uring is denied.
    io_backend: IoBackend = "io-backend", OneOf, "auto", Immutable;
    /// Number of databases.
    databases: usize = "databases", Integer(1, INT), "16", Immutable;
    /// Rounds of background work, such as expiry, per second.
    hz: u32 = "hz", Frequency, "10", Live;

    /// Directory that holds the snapshot and the log.
    dir: PathBuf = "dir", Directory, ".", Protected;
    /// File name of the snapshot.
    dbfilename: String = "dbfilename", FileName("dbfilename"), "dump.rdb", Protected;
    /// Save a snapshot after so many seconds and changes; "" never does.
    save: Vec<SavePoint> = "save", SavePoints, "3600 1 300 100 60 10000", Live;
    /// Compress strings in snapshots.
    rdbcompression: bool = "rdbcompression", YesNo, "yes", Live;
    /// Write and verify the checksum of snapshots.
    rdbchecksum: bool = "rdbchecksum", YesNo, "yes", Immutable;
    /// Refuse writes while the last snapshot has failed.
    stop_writes_on_bgsave_error: bool = "stop-writes-on-bgsave-error", YesNo, "yes", Live;

    /// Log every write, so that a crash loses none that was acknowledged.
    appendonly: bool = "appendonly", YesNo, "no", Live;
    /// When the log is forced to disk: each second, before each reply, or when the kernel chooses.
    appendfsync: AppendFsync = "appendfsync", OneOf, "everysec", Live;
    /// Microseconds that a write waits for others to share its trip to the disk.
    aof_group_commit_micros: u64 = "aof-group-commit-micros", Integer(0, 100_000), "0", Live;
    /// A core itself puts groups up to this size in the page cache, while that is quick. A kernel worker writes the rest.
    aof_inline_write_bytes: usize = "aof-inline-write-bytes", Size(0, 16 * MEGABYTE), "256kb", Live;
    /// Prefix of the log's file names.
    appendfilename: String = "appendfilename", FileName("appendfilename"), "appendonly.aof", Immutable;
    /// Directory, inside dir, that holds the log.
    appenddirname: String = "appenddirname", FileName("appenddirname"), "appendonlydir", Immutable;
    /// Do not force the log to disk during a snapshot, at the risk of those writes on power loss.
    no_appendfsync_on_rewrite: bool = "no-appendfsync-on-rewrite", YesNo, "no", Live;
    /// Rewrite the log when it has grown by this percentage; 0 never does.
    auto_aof_rewrite_percentage: u64 = "auto-aof-rewrite-percentage", Integer(0, INT), "100", Live;
    /// Smallest log that is rewritten automatically.
    auto_aof_rewrite_min_size: u64 = "auto-aof-rewrite-min-size", Size(0, LONG), "64mb", Live;
    /// Cut an unfinished tail off the log at start-up, rather than refuse to start.
    aof_load_truncated: bool = "aof-load-truncated", YesNo, "yes", Live;
    /// Drop and report each logged write that cannot be applied, rather than refuse to start.
    aof_load_skip_errors: bool = "aof-load-skip-errors", YesNo, "no", Live;
    /// Write the log's base in RDB format.
    aof_use_rdb_preamble: bool = "aof-use-rdb-preamble", YesNo, "yes", Live;

    /// The primary to be a replica of. REPLICAOF changes it.
    replicaof: Option<Endpoint> = "replicaof" | "slaveof", HostAndPort, "", Immutable;
    /// Password to give to the primary.
    masterauth: Option<String> = "masterauth" | "primaryauth", Optional("password"), "", Live;
    /// ACL user to be on the primary.
    masteruser: Option<String> = "masteruser" | "primaryuser", Optional("name"), "", Live;
    /// Refuse clients' writes on a replica.
    replica_read_only: bool = "replica-read-only" | "slave-read-only", YesNo, "yes", Live;
    /// Answer reads on a replica while its link is down.
    replica_serve_stale_data: bool = "replica-serve-stale-data" | "slave-serve-stale-data", YesNo, "yes", Live;
    /// Leave eviction on a replica to its primary.
    replica_ignore_maxmemory: bool = "replica-ignore-maxmemory" | "slave-ignore-maxmemory", YesNo, "yes", Live;
    /// Sentinel promotes the replica with the lowest; 0 is never promoted.
    replica_priority: u32 = "replica-priority" | "slave-priority", Integer(0, INT), "100", Live;
    /// Let Sentinel list this replica to clients.
    replica_announced: bool = "replica-announced", YesNo, "yes", Live;
    /// Address that the primary shows for this replica, if not the one that it sees.
    replica_announce_ip: Option<String> = "replica-announce-ip" | "slave-announce-ip", Optional("host"), "", Live;
    /// Port that the primary shows for this replica; 0 is its own.
    replica_announce_port: u16 = "replica-announce-port" | "slave-announce-port", Integer(0, 65535), "0", Live;
    /// How much of the stream is kept for replicas that come back.
    repl_backlog_size: usize = "repl-backlog-size", Size(1, LONG), "1mb", Live;
    /// Seconds without a replica after which a primary frees that; 0 never does.
    repl_backlog_ttl: i64 = "repl-backlog-ttl", Integer(0, INT), "3600", Live;
    /// Seconds between a primary's pings to its replicas.
    repl_ping_replica_period: i64 = "repl-ping-replica-period" | "repl-ping-slave-period", Integer(1, INT),
        "10", Live;
    /// Seconds of silence after which either end drops a replication link.
    repl_timeout: i64 = "repl-timeout", Integer(1, INT), "60", Live;
    /// Refuse writes with fewer good replicas than this.
    min_replicas_to_write: usize = "min-replicas-to-write" | "min-slaves-to-write", Integer(0, INT), "0", Live;
    /// Seconds since its last report within which a replica is good; 0 turns the rule off.
    min_replicas_max_lag: i64 = "min-replicas-max-lag" | "min-slaves-max-lag", Integer(0, INT), "10", Live;
    /// Seconds that a shutdown waits for replicas to take the last writes.
    shutdown_timeout: i64 = "shutdown-timeout", Integer(0, INT), "10", Live;

    /// Appear to clients as a Redis Cluster of one node that owns every slot.
    cluster_enabled: bool = "cluster-enabled", YesNo, "no", Immutable;
    /// File that keeps the node's id; with "" each start has a new one.
    cluster_config_file: Option<PathBuf> = "cluster-config-file", Optional("path"), "nodes.conf", Immutable;
    /// Address that cluster clients are told to use; "" is the one that each connected to.
    cluster_announce_ip: Option<String> = "cluster-announce-ip", Host::Address, "", Live;
    /// Host name that cluster clients are told.
    cluster_announce_hostname: Option<String> = "cluster-announce-hostname", Host::Name, "", Live;
    /// Port that cluster clients are told to use; 0 is port.
    cluster_announce_port: u16 = "cluster-announce-port", Integer(0, 65535), "0", Live;
    /// Port that cluster clients with TLS are told to use; 0 is tls-port.
    cluster_announce_tls_port: u16 = "cluster-announce-tls-port", Integer(0, 65535), "0", Live;
    /// Whether cluster clients should use the address, the host name, or the host that they began with.
    cluster_preferred_endpoint_type: EndpointType = "cluster-preferred-endpoint-type", OneOf, "ip", Live;

    /// Least severe messages to log.
    loglevel: LogLevel = "loglevel", OneOf, "notice", Live;
    /// File to append messages to; "" is standard output.
    logfile: Option<PathBuf> = "logfile", Optional("path"), "", Immutable;
    /// File that holds the process id while the server runs.
    pidfile: Option<PathBuf> = "pidfile", Optional("path"), "", Immutable;
    /// Detach from the terminal and run in the background.
    daemonize: bool = "daemonize", YesNo, "no", Immutable;
    /// Tell systemd when the server is ready; auto does so if systemd asks.
    supervised: Supervision = "supervised", OneOf, "no", Immutable;
    /// Port for Prometheus's /metrics, on the addresses of bind and without a password; 0 turns it off.
    metrics_port: u16 = "metrics-port", Integer(0, 65535), "0", Immutable;
    /// Milliseconds from which LATENCY remembers an event; 0 turns that off.
    latency_monitor_threshold: u64 = "latency-monitor-threshold", Integer(0, LONG), "0", Live;
    /// Keep a histogram of each command's durations.
    latency_tracking: bool = "latency-tracking", YesNo, "yes", Live;
    /// Percentiles that INFO latencystats shows.
    latency_tracking_info_percentiles: Vec<f64> = "latency-tracking-info-percentiles", Percentiles,
        "50 99 99.9", Live;
    /// Microseconds from which a command enters the slow log; -1 turns it off.
    slowlog_log_slower_than: i64 = "slowlog-log-slower-than", Integer(-1, LONG), "10000", Live;
    /// Entries kept in the slow log.
    slowlog_max_len: usize = "slowlog-max-len", Integer(0, LONG), "128", Live;

    /// Longest string in a request.
    proto_max_bulk_len: usize = "proto-max-bulk-len", Size(MEGABYTE, LONG), "512mb", Live;
    /// Most unprocessed input from one client.
    client_query_buffer_limit: usize = "client-query-buffer-limit", Size(MEGABYTE, LONG), "1gb", Live;
    /// Unread output at which a client of a class (normal, replica, pubsub) is disconnected.
    client_output_buffer_limit: OutputLimits = "client-output-buffer-limit", LimitsByClass,
        "normal 0 0 0 replica 256mb 64mb 60 pubsub 32mb 8mb 60", Live;
    /// Keyspace events to publish, from the letters Ag$lshzxeKEtmdn.
    notify_keyspace_events: EventClass = "notify-keyspace-events", EventLetters, "", Live;
    /// Milliseconds that a script may run before other clients get -BUSY.
    busy_reply_threshold: u64 = "busy-reply-threshold" | "lua-time-limit", Integer(0, LONG), "5000", Live;
    /// Most keys remembered for client-side caching; 0 is no limit.
    tracking_table_max_keys: usize = "tracking-table-max-keys", Integer(0, LONG), "1000000", Live;
    /// Which clients may run DEBUG.
    enable_debug_command: Permit = "enable-debug-command", OneOf, "no", Immutable;
    /// Which clients may change dir and dbfilename.
    enable_protected_configs: Permit = "enable-protected-configs", OneOf, "no", Immutable;

    /// Memory at which maxmemory-policy applies; 0 is no limit.
    maxmemory: u64 = "maxmemory", Size(0, u64::MAX as i128), "0", Live;
    /// Which keys go when maxmemory is reached.
    maxmemory_policy: EvictionPolicy = "maxmemory-policy", OneOf, "noeviction", Live;
    /// Keys compared for each eviction.
    maxmemory_samples: usize = "maxmemory-samples", Integer(1, 64), "5", Live;
    /// How slowly a key's use count grows.
    lfu_log_factor: u32 = "lfu-log-factor", Integer(0, INT), "10", Live;
    /// Minutes in which an unused key's count falls by one.
    lfu_decay_time: u32 = "lfu-decay-time", Integer(0, INT), "1", Live;
    /// Make ASYNC the default of FLUSHDB and FLUSHALL.
    lazyfree_lazy_user_flush: bool = "lazyfree-lazy-user-flush", YesNo, "no", Live;

    /// Most fields in a packed hash.
    hash_max_listpack_entries: usize = "hash-max-listpack-entries" | "hash-max-ziplist-entries",
        Integer(0, LONG), "512", Live;
    /// Longest field or value in a packed hash.
    hash_max_listpack_value: usize = "hash-max-listpack-value" | "hash-max-ziplist-value",
        Size(0, LONG), "64", Live;
    /// Most members in a packed set of integers.
    set_max_intset_entries: usize = "set-max-intset-entries", Integer(0, LONG), "512", Live;
    /// Most members in a packed set.
    set_max_listpack_entries: usize = "set-max-listpack-entries", Integer(0, LONG), "128", Live;
    /// Longest member in a packed set.
    set_max_listpack_value: usize = "set-max-listpack-value", Integer(0, LONG), "64", Live;
    /// Most members in a packed sorted set.
    zset_max_listpack_entries: usize = "zset-max-listpack-entries" | "zset-max-ziplist-entries",
        Integer(0, LONG), "128", Live;
    /// Longest member in a packed sorted set.
    zset_max_listpack_value: usize = "zset-max-listpack-value" | "zset-max-ziplist-value",
        Size(0, LONG), "64", Live;
    /// Most elements in a chunk of a list, or -1 to -5 for 4 to 64 KiB.
    list_max_listpack_size: i32 = "list-max-listpack-size" | "list-max-ziplist-size",
        Integer(-INT - 1, INT), "-2", Live;
    /// Largest node of a stream; 0 is no limit.
    stream_node_max_bytes: usize = "stream-node-max-bytes", Size(0, LONG), "4096", Live;
    /// Most entries in a node of a stream; 0 is no limit.
    stream_node_max_entries: usize = "stream-node-max-entries", Integer(0, LONG), "100", Live;
    /// Largest HyperLogLog in the sparse form.
    hll_sparse_max_bytes: usize = "hll-sparse-max-bytes", Size(0, LONG), "3000", Live;
}
