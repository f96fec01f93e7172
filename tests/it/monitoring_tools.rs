//! The `/metrics` port, and the tools that operators watch a server with.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, TcpStream};
use std::process::{Child, Command, Stdio};

use crate::support::{PATIENCE, Server, free_port, wait_until};

/// A tool that is killed when dropped.
struct Tool(Child);

impl Tool {
    fn start(program: &str, arguments: &str) -> Self {
        let child = Command::new(program)
            .args(arguments.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn();
        Self(child.unwrap_or_else(|error| panic!("cannot run {program}: {error}")))
    }

    /// Its output, once it has read `input` and succeeded.
    fn finish(mut self, input: &str) -> String {
        self.0.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        let output = io::read_to_string(self.0.stdout.take().unwrap()).unwrap();
        assert!(self.0.wait().unwrap().success(), "{output}");
        output
    }
}

impl Drop for Tool {
    fn drop(&mut self) {
        let _ = (self.0.kill(), self.0.wait());
    }
}

fn http(port: u16, request_line: &str) -> io::Result<String> {
    let mut stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port))?;
    stream.set_read_timeout(Some(PATIENCE))?;
    stream.write_all(format!("{request_line} HTTP/1.0\r\n\r\n").as_bytes())?;
    io::read_to_string(stream)
}

fn scrape(port: u16) -> String {
    http(port, "GET /metrics").unwrap().split_once("\r\n\r\n").unwrap().1.to_owned()
}

/// The sum of the samples whose line starts with `name`.
fn sum(page: &str, name: &str) -> f64 {
    let samples: Vec<_> = page.lines().filter(|line| line.starts_with(name)).collect();
    assert!(!samples.is_empty(), "there is no {name} in {page}");
    samples.iter().map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

#[test]
fn metrics_show_load_and_fsyncs() {
    let port = free_port();
    let server = Server::holdfast().with_log("always").with("metrics-port", port).start();
    server.client().pipeline(&["SET a 1", "SET b 2", "GET absent", "SAVE"]);
    wait_until("the keys are counted", || sum(&scrape(port), "holdfast_shard_keys{") == 2.0);
    let page = scrape(port);
    assert_eq!(sum(&page, "holdfast_commands_total{command=\"set\"}"), 2.0);
    assert_eq!(sum(&page, "holdfast_keyspace_misses_total"), 1.0);
    assert_eq!(sum(&page, "holdfast_log_unsynced_frames"), 0.0);
    assert!(sum(&page, "holdfast_log_fsync_duration_seconds_count") >= 1.0);
    assert!(sum(&page, "holdfast_snapshot_step_duration_seconds_sum") > 0.0);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics() {
    let port = free_port();
    let server = Server::holdfast().with_log("always").with("metrics-port", port).start();
    server.client().pipeline(&["SET a 1", "GET absent", "SAVE"]);
    Tool::start("promtool", "check metrics").finish(&scrape(port));
}

#[test]
fn the_metrics_port_outlasts_bad_requests() {
    let port = free_port();
    let _server = Server::holdfast().with("metrics-port", port).start();
    let mut silent = TcpStream::connect((Ipv4Addr::LOCALHOST, port)).unwrap();
    assert!(http(port, "GET /").unwrap().starts_with("HTTP/1.1 404"));
    assert_eq!(silent.read(&mut [0]).unwrap(), 0);
    assert!(http(port, "POST /metrics").unwrap().starts_with("HTTP/1.1 405"));
    assert_eq!(http(port, &"x".repeat(20_000)).unwrap_or_default(), "");
    assert!(http(port, "HEAD /metrics?a=b").unwrap().ends_with("close\r\n\r\n"));
}

#[test]
#[ignore = "needs prometheus-redis-exporter"]
fn the_redis_exporter_scrapes_without_an_error() {
    let (server, port) = (Server::holdfast().with_log("everysec").start(), free_port());
    server.client().pipeline(&["SET a 1 EX 1000", "RPUSH list a b", "GET a"]);
    let arguments = format!(
        "-redis.addr redis://127.0.0.1:{} -web.listen-address 127.0.0.1:{port} -check-keys list -export-client-list",
        server.port()
    );
    let _exporter = Tool::start("prometheus-redis-exporter", &arguments);
    wait_until("the exporter listens", || http(port, "GET /health").is_ok());
    let page = scrape(port);
    for (name, value) in [
        ("redis_up", 1.0),
        ("redis_exporter_last_scrape_error", 0.0),
        ("redis_db_keys{", 2.0),
        ("redis_key_size{", 2.0),
        ("redis_commands_total{cmd=\"rpush\"}", 1.0),
        ("redis_evicted_keys_total", 0.0),
    ] {
        assert_eq!(sum(&page, name), value, "{name}");
    }
    for name in
        ["memory_used_rss_bytes", "cpu_user_seconds_total", "latency_percentiles_usec", "connected_clients"]
    {
        assert!(sum(&page, &format!("redis_{name}")) > 0.0, "{name}");
    }
}

#[test]
fn redis_cli_finds_large_and_hot_keys_and_follows_the_server() {
    let server = Server::holdfast().with("maxmemory-policy", "allkeys-lfu").with("lfu-log-factor", 0).start();
    let mut db = server.client();
    db.pipeline(&["SET hot v", &format!("SET large {}", "v".repeat(5000))]);
    db.pipeline(&["GET hot"; 20]);
    let cli = |mode| Tool::start("redis-cli", &format!("-p {} {mode}", server.port()));
    let reports = |mode, start: &str, key| {
        let output = cli(mode).finish("");
        assert!(output.lines().any(|line| line.starts_with(start) && line.contains(key)), "{output}");
    };
    reports("--memkeys", "Biggest string found", "large");
    reports("--hotkeys", "hot key found with counter: 2", "\"hot\"");
    let mut stat = cli("--stat -i 0.01");
    let line = BufReader::new(stat.0.stdout.take().unwrap()).lines().nth(2).unwrap().unwrap();
    assert_eq!(line.split_whitespace().next(), Some("2"), "{line}");
}
