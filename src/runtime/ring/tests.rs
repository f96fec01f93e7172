use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::os::fd::IntoRawFd;

use super::*;
use crate::runtime::RECEIVE_BUFFERS;

const PATIENCE: Duration = Duration::from_secs(60);

fn ring() -> Ring {
    Ring::new(Arc::new([]), Arc::new(Doorbell::new().unwrap()), &CpuSet::allowed(), RECEIVE_BUFFERS).unwrap()
}

/// Two ends of a connection, and how many bytes the first has sent before the second could take no more.
fn clogged_connection() -> (Socket, TcpStream, usize) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mut sender = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let receiver = listener.accept().unwrap().0;
    sender.set_nonblocking(true).unwrap();
    let sent = std::iter::from_fn(|| sender.write(&[0; 1 << 16]).ok()).sum();
    (sender.into(), receiver, sent)
}

/// A socket that lingers stands in for a removed file: closing either blocks the thread that does it.
#[test]
#[ignore = "needs io_uring"]
fn a_file_is_closed_away_from_the_core() {
    let (sender, mut receiver, sent) = clogged_connection();
    sender.set_linger(Some(PATIENCE)).unwrap();
    let (mut ring, mut events, started) = (ring(), VecDeque::new(), Instant::now());
    ring.disk(DiskUser::Coordinator, DiskOp::Close { file: sender.into_raw_fd() });
    ring.poll(Duration::ZERO, &mut events);
    assert!(started.elapsed() < PATIENCE / 2, "the poll waited for the close");
    assert_eq!(receiver.read_to_end(&mut Vec::new()).unwrap(), sent);
}

#[test]
#[ignore = "needs io_uring"]
fn a_poll_reports_a_bounded_part_of_one_connections_input() {
    let (_sender, receiver, sent) = clogged_connection();
    Socket::from(receiver.try_clone().unwrap()).set_recv_buffer_size(4 << 20).unwrap();
    let (mut ring, mut events, mut received) = (ring(), VecDeque::new(), 0);
    let peer =
        Peer { socket: receiver.into_raw_fd(), addresses: None, is_encrypted: false, dialed_host: None };
    ring.adopt(0, &peer, 0);
    let started = Instant::now();
    while received < sent {
        assert!(started.elapsed() < PATIENCE);
        ring.poll(PATIENCE, &mut events);
        assert!(events.len() <= turns::RECEIVES_PER_POLL_MAX.into());
        for event in events.drain(..) {
            let IoEvent::Received(_, buffer) = event else { panic!("the connection ended") };
            received += buffer.len;
            ring.recycle(buffer);
        }
    }
}
