//! A blocking client. Methods panic when the connection fails, except those named `try_`.

use std::io::{self, BufReader, Write};
use std::net::{Ipv4Addr, TcpStream};

use super::{PATIENCE, Reply, wait_until};

pub struct Client {
    stream: BufReader<TcpStream>,
}

/// Splits a command at spaces. A word that starts with `'` or `"` runs to the next such quote.
pub fn words(command: &str) -> Vec<&str> {
    let mut words = Vec::new();
    let mut rest = command.trim_start();
    while let Some(first) = rest.chars().next() {
        let (word, after) = match first {
            '\'' | '"' => rest[1..].split_once(first).expect("a closing quote"),
            _ => rest.split_once(' ').unwrap_or((rest, "")),
        };
        words.push(word);
        rest = after.trim_start();
    }
    words
}

fn encode(arguments: &[impl AsRef<[u8]>], out: &mut Vec<u8>) {
    out.extend(format!("*{}\r\n", arguments.len()).bytes());
    for argument in arguments {
        out.extend(format!("${}\r\n", argument.as_ref().len()).bytes());
        out.extend(argument.as_ref());
        out.extend(b"\r\n");
    }
}

#[track_caller]
fn assert_reply(context: &str, reply: &Reply, expected: &str) {
    let actual = reply.to_string();
    let matches = expected.strip_suffix("...").map_or(actual == expected, |start| actual.starts_with(start));
    assert!(matches, "{context}\n  expected: {expected}\n  received: {actual}");
}

impl Client {
    pub fn try_connect(port: u16) -> io::Result<Self> {
        Self::over(TcpStream::connect((Ipv4Addr::LOCALHOST, port))?)
    }

    pub fn over(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(stream) })
    }

    /// Switches the connection to RESP3.
    #[track_caller]
    pub fn resp3(mut self) -> Self {
        self.expect("HELLO 3", "{'server': ...");
        self
    }

    /// Runs a command and checks its reply, written as [`Reply`] displays. A final `...` matches any rest.
    #[track_caller]
    pub fn expect(&mut self, command: &str, expected: &str) {
        assert_reply(command, &self.run(command), expected);
    }

    /// Checks the next reply or push.
    #[track_caller]
    pub fn expect_next(&mut self, expected: &str) {
        assert_reply("the next reply", &self.read(), expected);
    }

    /// Checks that the server closes the connection without sending more.
    #[track_caller]
    pub fn expect_closed(&mut self) {
        use io::ErrorKind::{ConnectionReset, UnexpectedEof};
        let next = self.try_read().map_err(|error| error.kind());
        assert!(matches!(next, Err(UnexpectedEof | ConnectionReset)), "expected a close, got {next:?}");
    }

    /// Repeats a command until it gives exactly this reply.
    #[track_caller]
    pub fn wait_for(&mut self, command: &str, expected: &str) {
        wait_until(&format!("{command} gives {expected}"), || self.run(command).to_string() == expected);
    }

    /// Runs a command written on one line; see [`words`].
    #[track_caller]
    pub fn run(&mut self, command: &str) -> Reply {
        self.call(&words(command))
    }

    /// Runs a command whose arguments are any bytes.
    #[track_caller]
    pub fn call(&mut self, arguments: &[impl AsRef<[u8]>]) -> Reply {
        self.send_arguments(arguments);
        self.read()
    }

    /// Sends commands in one write, then reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, commands: &[impl AsRef<str>]) -> Vec<Reply> {
        self.try_pipeline(commands).expect("the pipeline is answered")
    }

    pub fn try_pipeline(&mut self, commands: &[impl AsRef<str>]) -> io::Result<Vec<Reply>> {
        self.try_send_all(commands.iter().map(|command| words(command.as_ref())))?;
        commands.iter().map(|_| self.try_read()).collect()
    }

    /// Sends a command without waiting for its reply.
    #[track_caller]
    pub fn send(&mut self, command: &str) {
        self.send_arguments(&words(command));
    }

    #[track_caller]
    fn send_arguments(&mut self, arguments: &[impl AsRef<[u8]>]) {
        self.try_send_all([arguments]).expect("the command is sent");
    }

    /// Sends commands, each a list of arguments, in one write.
    pub fn try_send_all<A: AsRef<[u8]>>(
        &mut self,
        commands: impl IntoIterator<Item = impl AsRef<[A]>>,
    ) -> io::Result<()> {
        let mut bytes = Vec::new();
        commands.into_iter().for_each(|arguments| encode(arguments.as_ref(), &mut bytes));
        self.stream.get_mut().write_all(&bytes)
    }

    #[track_caller]
    pub fn send_raw(&mut self, bytes: &[u8]) {
        self.stream.get_mut().write_all(bytes).expect("the bytes are sent");
    }

    #[track_caller]
    pub fn read(&mut self) -> Reply {
        self.try_read().expect("a reply arrives")
    }

    pub fn try_read(&mut self) -> io::Result<Reply> {
        Reply::read(&mut self.stream)
    }

    /// One field of `INFO`.
    #[track_caller]
    pub fn info(&mut self, field: &str) -> String {
        let info = self.run("INFO").text();
        let value = info.lines().find_map(|line| line.strip_prefix(field)?.strip_prefix(':'));
        value.unwrap_or_else(|| panic!("INFO has no {field}")).to_owned()
    }

    /// Waits until no snapshot or log rewrite is running or scheduled.
    #[track_caller]
    pub fn wait_for_saves(&mut self) {
        let busy = ["rdb_bgsave_in_progress", "aof_rewrite_in_progress", "aof_rewrite_scheduled"];
        wait_until("background saves finish", || {
            let info = self.run("INFO persistence").text();
            busy.iter().all(|field| info.contains(&format!("{field}:0")))
        });
    }
}
