//! Every connection that has input gets its turn, however many others never pause.

use std::io::Write;
use std::net::{Shutdown, TcpStream};
use std::thread;

use crate::support::{Client, Launcher, Server, wait_until};

/// Several times what a connection's share of a round can be, so that the order at the start does not matter.
const WRITES_EACH: u64 = 600;
/// How far the others may get ahead of one that has yet to make its writes, on average.
const LEAD_MAX: u64 = 10;

/// Ends the streams, and so their threads, even if the test fails.
struct Streams(Vec<TcpStream>);

impl Drop for Streams {
    fn drop(&mut self) {
        self.0.iter().for_each(|stream| _ = stream.shutdown(Shutdown::Both));
    }
}

fn counts(db: &mut Client, streams: usize) -> Vec<u64> {
    let keys: String = (0..streams).map(|index| format!(" count:{index}")).collect();
    let items = db.run(&format!("MGET{keys}")).into_items();
    items.iter().map(|item| if item.is_null() { 0 } else { item.text().parse().unwrap() }).collect()
}

fn all_streams_advance(launcher: Launcher, streams: usize) {
    let server = launcher.with("shards", 1).start();
    let connect = |_| TcpStream::connect(("127.0.0.1", server.port())).unwrap();
    thread::scope(|scope| {
        let sockets = Streams((0..streams).map(connect).collect());
        for (index, socket) in sockets.0.iter().enumerate() {
            let (mut socket, key) = (socket.try_clone().unwrap(), format!("count:{index}"));
            let value = "x".repeat(1000);
            let pair = format!(
                "*2\r\n$4\r\nINCR\r\n${}\r\n{key}\r\n*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$1000\r\n{value}\r\n",
                key.len()
            );
            socket.write_all(b"CLIENT REPLY OFF\r\n").unwrap();
            let burst = pair.repeat(64);
            scope.spawn(move || while socket.write_all(burst.as_bytes()).is_ok() {});
        }
        // A client that comes late and asks little must get through as well.
        let mut db = server.client();
        let before = counts(&mut db, streams);
        wait_until("every stream has advanced", || {
            let now = counts(&mut db, streams);
            let made: Vec<_> = now.iter().zip(&before).map(|(now, before)| now - before).collect();
            let is_done = made.iter().all(|&count| count >= WRITES_EACH);
            let average = made.iter().sum::<u64>() / streams as u64;
            assert!(is_done || average < LEAD_MAX * WRITES_EACH, "some streams starve: {made:?}");
            is_done
        });
    });
}

#[test]
fn connections_that_never_pause_all_advance() {
    all_streams_advance(Server::holdfast(), 64);
}

#[test]
fn they_advance_with_fewer_receive_buffers_than_connections() {
    all_streams_advance(
        Server::holdfast().with("maxmemory", "16mb").with("maxmemory-policy", "volatile-lru"),
        64,
    );
}

#[test]
fn many_short_requests_share_few_receive_buffers() {
    let server = Server::holdfast().with("shards", 1).with("maxmemory", "16mb").start();
    let mut clients: Vec<_> = (0..300).map(|_| server.client()).collect();
    for round in 1..=10 {
        clients.iter_mut().enumerate().for_each(|(index, db)| db.send(&format!("INCR {index}")));
        clients.iter_mut().for_each(|db| db.expect_next(&format!(":{round}")));
    }
}

#[test]
fn long_requests_that_compete_arrive_whole_and_before_their_end() {
    let server = Server::holdfast().with("shards", 1).start();
    let value = |index: usize| (0..300_000).map(|at| format!("{index}:{at:07} ")).collect::<String>();
    thread::scope(|scope| {
        for index in 0..4 {
            let (mut socket, value) =
                (TcpStream::connect(("127.0.0.1", server.port())).unwrap(), value(index));
            let request = format!("*3\r\n$3\r\nSET\r\n$1\r\n{index}\r\n${}\r\n{value}\r\n", value.len());
            scope.spawn(move || {
                socket.write_all(request.as_bytes()).and_then(|()| socket.shutdown(Shutdown::Write)).unwrap();
                Client::over(socket).unwrap().expect_next("+OK");
            });
        }
    });
    (0..4).for_each(|index| assert!(server.client().run(&format!("GET {index}")).text() == value(index)));
}
