//! Stands between a replica and its primary, and cuts the link on request.

use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread;

pub struct Relay {
    pub port: u16,
    /// Bytes that may still pass towards the replica before the next cut.
    allowance: Arc<AtomicUsize>,
    cuts: Arc<AtomicUsize>,
}

impl Relay {
    pub fn to(primary: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let port = listener.local_addr().unwrap().port();
        let relay = Self { port, allowance: Arc::new(usize::MAX.into()), cuts: Arc::default() };
        let (allowance, cuts) = (Arc::downgrade(&relay.allowance), relay.cuts.clone());
        thread::spawn(move || {
            for mut replica in listener.incoming().flatten() {
                let Some(allowance) = allowance.upgrade() else { return };
                let Ok(mut primary) = TcpStream::connect(("127.0.0.1", primary)) else { continue };
                let mut back = [&replica, &primary].map(|socket| socket.try_clone().unwrap());
                thread::spawn(move || {
                    let [replica, primary] = &mut back;
                    let _ = io::copy(replica, primary);
                    let _ = primary.shutdown(Shutdown::Both);
                });
                let mut buffer = [0; 16 << 10];
                while let Ok(len @ 1..) = primary.read(&mut buffer) {
                    let spend = |left: usize| Some(left.checked_sub(len).unwrap_or(usize::MAX));
                    let left = allowance.fetch_update(SeqCst, SeqCst, spend).unwrap();
                    if replica.write_all(&buffer[..len.min(left)]).is_err() || left < len {
                        cuts.fetch_add((left < len).into(), SeqCst);
                        break;
                    }
                }
                let _ = [replica, primary].map(|socket| socket.shutdown(Shutdown::Both));
            }
        });
        relay
    }

    /// Cuts the link once, after this many more bytes.
    pub fn cut_after(&self, bytes: usize) {
        self.allowance.store(bytes, SeqCst);
    }

    pub fn cuts(&self) -> usize {
        self.cuts.load(SeqCst)
    }
}
