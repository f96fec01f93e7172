//! The `/metrics` port: as little HTTP as a scraper needs, one request at a time, away from the cores.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use super::{sockets, spawn_at_start};
use crate::admin::metrics;
use crate::order::Engine;

const REQUEST_BYTES_MAX: usize = 8 << 10;
/// For a whole exchange. It is the longest that a stalled client can delay the next.
const PATIENCE: Duration = Duration::from_secs(2);

pub fn start(engine: &Arc<Engine>) -> Result<(), String> {
    let config = engine.config();
    for listener in sockets::listen_on_port(config.metrics_port, &config)? {
        let (engine, listener) = (engine.clone(), TcpListener::from(listener));
        spawn_at_start("metrics", move || {
            for stream in listener.incoming() {
                match stream.map(|stream| answer(&engine, stream)) {
                    Ok(Ok(())) => {}
                    Ok(Err(error)) => tracing::debug!("A request for metrics failed: {error}"),
                    Err(_) => thread::sleep(sockets::ACCEPT_PAUSE),
                }
            }
        })?;
    }
    Ok(())
}

fn answer(engine: &Engine, mut stream: TcpStream) -> io::Result<()> {
    let started = Instant::now();
    let time_left = || PATIENCE.checked_sub(started.elapsed()).ok_or(ErrorKind::TimedOut).map(Some);
    let (mut request, mut len) = ([0; REQUEST_BYTES_MAX], 0);
    while memchr::memmem::find(&request[..len], b"\r\n\r\n").is_none() {
        stream.set_read_timeout(time_left()?)?;
        match stream.read(&mut request[len..])? {
            0 => return Err(io::Error::other("it is cut short or too long")),
            count => len += count,
        }
    }
    let mut words = request[..len].split(|byte| b" ?".contains(byte));
    let (method, path) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
    let (status, body) = match (method, path) {
        (b"GET" | b"HEAD", b"/metrics") => ("200 OK", metrics::render(engine)),
        (b"GET" | b"HEAD", _) => ("404 Not Found", "The metrics are at /metrics.\n".to_owned()),
        _ => ("405 Method Not Allowed", String::new()),
    };
    let response = format!(
        "HTTP/1.1 {status}\r\nContent-Type: text/plain; version=0.0.4; charset=utf-8\r\nAllow: GET, HEAD\r\n\
         Content-Length: {}\r\nConnection: close\r\n\r\n{}",
        body.len(),
        if method == b"HEAD" { "" } else { &body }
    );
    let mut rest = response.as_bytes();
    while !rest.is_empty() {
        stream.set_write_timeout(time_left()?)?;
        rest = &rest[stream.write(rest)?..];
    }
    Ok(())
}
