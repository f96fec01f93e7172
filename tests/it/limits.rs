//! Past a limit a client is refused quickly, and the others are unharmed.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use crate::backend::cpu_in_a_second;
use crate::support::{Server, report_skip, wait_until};

fn connect(server: &Server) -> TcpStream {
    let stream = TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    stream.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    stream
}

fn ping(mut stream: impl Read + Write) {
    let mut reply = [0; 7];
    stream.write_all(b"PING\r\n").and_then(|()| stream.read_exact(&mut reply)).unwrap();
    assert_eq!(&reply, b"+PONG\r\n");
}

#[test]
fn ten_thousand_connections_are_served() {
    let server = Server::holdfast().with("maxclients", 10_000).start();
    let mut client = server.client();
    if client.run("CONFIG GET maxclients").into_items()[1].text() != "10000" {
        return report_skip("the limit on open files is below 10,000");
    }
    holdfast::internals::usage::raise_descriptor_limit(12_000);
    let streams: Vec<_> = (1..10_000).map(|_| connect(&server)).inspect(|stream| ping(stream)).collect();
    assert_eq!(client.info("connected_clients"), "10000");
    server.client().expect_next("-ERR max number of clients reached");
    streams.iter().for_each(ping);
    drop(streams);
    wait_until("the connections are gone", || client.info("connected_clients") == "1");
}

#[test]
fn running_out_of_descriptors_neither_ends_the_server_nor_makes_it_spin() {
    // The server does not know of the descriptors that it inherits.
    let inherit = r#"for _ in {1..120}; do exec {unused}</dev/null; done; exec "$@""#;
    let wrapper = ["prlimit", "--nofile=200", "bash", "-c", inherit, "bash"];
    let server = Server::holdfast().with("shards", 1).under(&wrapper).start();
    let mut client = server.client();
    let mut streams: Vec<_> = (0..120).map(|_| connect(&server)).collect();
    assert!(cpu_in_a_second(&server) < Duration::from_millis(200));
    client.expect("PING", "+PONG");
    assert!(server.log().contains("Cannot accept a client: Too many open files"), "{}", server.log());
    let last = streams.pop().unwrap();
    drop(streams);
    ping(last);
}

#[test]
fn raising_maxclients_raises_the_limit_on_open_files_or_is_refused() {
    let launcher = Server::holdfast().with("shards", 1).with("maxclients", 100);
    let server = launcher.under(&["prlimit", "--nofile=256:1000"]).start();
    let mut client = server.client();
    client.expect(
        "CONFIG SET hz 20 maxclients 2000",
        "-ERR CONFIG SET failed (possibly related to argument 'maxclients') - The operating system is not able to \
         handle the specified number of clients, try with 952",
    );
    client.expect("CONFIG GET maxclients", "['maxclients', '100']");
    client.expect("CONFIG SET maxclients 952", "+OK");
    holdfast::internals::usage::raise_descriptor_limit(12_000);
    let _streams: Vec<_> = (1..952).map(|_| connect(&server)).inspect(|stream| ping(stream)).collect();
    server.client().expect_next("-ERR max number of clients reached");
    assert!(!server.log().contains("Cannot accept"), "{}", server.log());
}

#[test]
fn a_client_that_never_reads_is_dropped_at_its_output_limit() {
    let server = Server::holdfast().with("client-output-buffer-limit", "normal 4mb 0 0").start();
    let mut client = server.client();
    client.call(&["SET", "big", &"x".repeat(1 << 20)]);
    let mut deaf = connect(&server);
    // Unchecked, these replies would take two gigabytes.
    let _ = deaf.write_all(&b"*2\r\n$3\r\nGET\r\n$3\r\nbig\r\n".repeat(2000));
    wait_until("it is dropped", || client.info("client_output_buffer_limit_disconnections") == "1");
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.pid())).unwrap();
    let peak = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:")?.trim().strip_suffix(" kB")?.parse::<u64>().ok());
    assert!(peak.unwrap() < 200_000, "{peak:?} kB");
    client.expect("STRLEN big", ":1048576");
}

#[test]
fn a_tiny_output_limit_drops_only_the_reader_of_a_large_reply() {
    for launcher in [Server::oracle(), Server::holdfast()] {
        let server = launcher.start();
        let (mut client, mut subscriber, mut greedy) = (server.client(), server.client(), server.client());
        client.call(&["CONFIG", "SET", "client-output-buffer-limit", "normal 10 0 0 pubsub 10 0 0"]);
        subscriber.expect("SUBSCRIBE news", "['subscribe', 'news', :1]");
        client.expect("PUBLISH news hello", ":1");
        subscriber.expect_next("['message', 'news', 'hello']");
        client.call(&["SET", "big", &"x".repeat(100_000)]);
        greedy.send_raw(b"GET big\r\n");
        greedy.expect_closed();
        client.expect("GETRANGE big 0 11", "'xxxxxxxxxxxx'");
    }
}

#[test]
fn slow_and_oversized_requests_harm_nobody_else() {
    let server =
        Server::holdfast().with("client-query-buffer-limit", "1mb").with("proto-max-bulk-len", "4mb").start();
    let (mut client, mut slow) = (server.client(), server.client());
    for byte in b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1\r\nv\r\n" {
        slow.send_raw(&[*byte]);
        client.expect("PING", "+PONG");
    }
    slow.expect_next("+OK");
    slow.send_raw(b"*2\r\n$4\r\nECHO\r\n$5000000\r\n");
    slow.expect_next("-ERR Protocol error: invalid bulk length");
    slow.expect_closed();
    let _ = connect(&server)
        .write_all(&[&b"*2\r\n$4\r\nECHO\r\n$4000000\r\n"[..], &vec![b'x'; 3 << 20]].concat());
    wait_until("it is dropped", || client.info("client_query_buffer_limit_disconnections") == "1");
    let _ = connect(&server).write_all(
        format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1048576\r\n{}\r\n", "x".repeat(1 << 20)).as_bytes(),
    );
    wait_until("one just over is too", || client.info("client_query_buffer_limit_disconnections") == "2");
    client.expect("GET k", "'v'");
}

#[test]
fn a_stranger_may_send_only_small_requests() {
    let server = Server::holdfast().with("requirepass", "secret").start();
    let mut stranger = server.client();
    stranger.expect("GET k", "-NOAUTH Authentication required.");
    stranger.send_raw(b"*2\r\n$4\r\nAUTH\r\n$100000\r\n");
    stranger.expect_next("-ERR Protocol error: unauthenticated bulk length");
    stranger.expect_closed();
}

#[test]
fn an_idle_client_times_out_but_a_blocked_one_does_not() {
    let server = Server::holdfast().with("timeout", 1).start();
    let (mut blocked, mut idle) = (server.client(), server.client());
    blocked.send("BLPOP q 0");
    idle.expect("PING", "+PONG");
    idle.expect_closed();
    server.client().expect("RPUSH q job", ":1");
    assert_eq!(blocked.read().into_items()[1].text(), "job");
}

#[test]
fn a_client_that_shuts_its_sending_side_still_gets_its_replies() {
    let server = Server::holdfast().with_log("always").start();
    let (mut stream, mut replies) = (connect(&server), String::new());
    stream.write_all(b"SET k v\r\nGET k\r\n").and_then(|()| stream.shutdown(Shutdown::Write)).unwrap();
    stream.read_to_string(&mut replies).unwrap();
    assert_eq!(replies, "+OK\r\n$1\r\nv\r\n");
}

#[test]
fn it_listens_on_a_unix_socket_and_on_ipv6() {
    let server =
        Server::holdfast().with("unixsocket", "holdfast.sock").with("bind", "127.0.0.1 -::1").start();
    let server = server.crash_and_restart();
    ping(UnixStream::connect(server.dir().join("holdfast.sock")).unwrap());
    match std::net::TcpListener::bind("[::1]:0") {
        Ok(_) => ping(TcpStream::connect(("::1", server.port())).unwrap()),
        Err(_) => report_skip("this machine has no IPv6 loopback"),
    }
}
