//! Runs Holdfast or the oracle as a child process, on a free loopback port and in a temporary directory.

use std::fs::{self, File};
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::{env, thread};

use tempfile::TempDir;

use super::{Client, wait_until};

/// Another process can take a port between its choice and its use, so a start is tried this often.
const START_ATTEMPTS: usize = 5;
const SENTINEL_GREETING: &str = "Sentinel ID is";

pub fn holdfast_binary() -> PathBuf {
    env::var_os("HOLDFAST_BINARY").map_or(env!("CARGO_BIN_EXE_holdfast").into(), PathBuf::from)
}

pub fn free_port() -> u16 {
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).expect("a free port");
    listener.local_addr().expect("a bound address").port()
}

/// A server that is not running: a program, its settings and its files.
pub struct Launcher {
    program: PathBuf,
    /// A command that runs the program, given to it as further arguments.
    wrapper: Vec<String>,
    file: Option<PathBuf>,
    port: Option<u16>,
    /// What it logs once it accepts commands.
    greeting: &'static str,
    settings: Vec<(String, String)>,
    /// Holds the data directory, and beside it the captured output.
    root: TempDir,
}

/// How a server ended.
#[derive(Debug)]
pub struct Exit {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Launcher {
    fn new(program: PathBuf) -> Self {
        let launcher = Self {
            program,
            wrapper: Vec::new(),
            file: None,
            port: None,
            greeting: "Ready to accept connections",
            settings: Vec::new(),
            root: TempDir::new().expect("a temporary directory"),
        };
        fs::create_dir(launcher.dir()).expect("a data directory");
        launcher.with("bind", "127.0.0.1").with("save", "").with("enable-debug-command", "yes")
    }

    /// Sets `--name value`, in place of any earlier value.
    pub fn with(mut self, name: &str, value: impl ToString) -> Self {
        self.settings.retain(|(earlier, _)| earlier != name);
        self.settings.push((name.to_owned(), value.to_string()));
        self
    }

    /// Starts the server through a command, such as `prlimit`, that ends by executing its arguments.
    pub fn under(self, wrapper: &[&str]) -> Self {
        Self { wrapper: wrapper.iter().map(|word| word.to_string()).collect(), ..self }
    }

    /// Reads a configuration file before the settings.
    pub fn with_file(self, path: &Path) -> Self {
        Self { file: Some(path.to_owned()), ..self }
    }

    /// Keeps one port across restarts.
    pub fn on_port(self, port: u16) -> Self {
        Self { port: Some(port), ..self }
    }

    /// Turns the log on, with this `appendfsync`.
    pub fn with_log(self, policy: &str) -> Self {
        self.with("appendonly", "yes").with("appendfsync", policy)
    }

    /// Puts a copy of `source` in place as `dump.rdb`.
    pub fn with_dump(self, source: &Path) -> Self {
        fs::copy(source, self.dir().join("dump.rdb")).expect("the dump is copied");
        self
    }

    /// The server's `dir`.
    pub fn dir(&self) -> PathBuf {
        self.root.path().join("data")
    }

    /// Starts the server and waits until it accepts commands.
    #[track_caller]
    pub fn start(self) -> Server {
        match self.launch() {
            Ok((process, port)) => Server { process, port, launcher: self },
            Err(exit) => panic!(
                "{} did not start: {}\n{}{}",
                self.program.display(),
                exit.status,
                exit.stdout,
                exit.stderr
            ),
        }
    }

    /// Checks that start-up fails with status 1 and one line on standard error, which it returns.
    #[track_caller]
    pub fn start_refused(&self) -> String {
        let Err(exit) = self.launch() else { panic!("the server started") };
        assert_eq!((exit.status.code(), exit.stderr.lines().count()), (Some(1), 1), "{exit:?}");
        exit.stderr
    }

    fn launch(&self) -> Result<(Process, u16), Exit> {
        let mut attempt = 1;
        loop {
            let port = self.port.unwrap_or_else(free_port);
            let mut process = self.spawn(port);
            wait_until("the server is ready or has exited", || {
                process.exit().is_some() || process.output("stdout").contains(self.greeting)
            });
            let Some(exit) = process.exit() else { return Ok((process, port)) };
            let lost_port = [&exit.stdout, &exit.stderr].iter().any(|text| text.contains("already in use"));
            if !lost_port || attempt == START_ATTEMPTS {
                return Err(exit);
            }
            attempt += 1;
        }
    }

    fn spawn(&self, port: u16) -> Process {
        let output_dir = self.root.path().to_owned();
        let capture = |name| File::create(output_dir.join(name)).expect("a file for output");
        let mut words = self.wrapper.iter().map(Path::new).chain([self.program.as_path()]);
        let child = Command::new(words.next().expect("a program"))
            .args(words)
            .args(&self.file)
            .args(["--port", &port.to_string(), "--dir"])
            .arg(self.dir())
            .args(self.settings.iter().flat_map(|(name, value)| [format!("--{name}"), value.clone()]))
            .args((self.greeting == SENTINEL_GREETING).then_some("--sentinel"))
            .stdin(Stdio::null())
            .stdout(capture("stdout"))
            .stderr(capture("stderr"))
            .spawn()
            .unwrap_or_else(|error| {
                panic!("cannot run {}: {error}; scripts/test installs it", self.program.display())
            });
        Process { child, output_dir }
    }
}

/// A child that is killed when dropped, and shows its output if the test is failing.
struct Process {
    child: Child,
    output_dir: PathBuf,
}

impl Process {
    fn output(&self, stream: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.output_dir.join(stream)).unwrap_or_default()).into_owned()
    }

    fn exit(&mut self) -> Option<Exit> {
        let status = self.child.try_wait().expect("the child's status")?;
        Some(Exit { status, stdout: self.output("stdout"), stderr: self.output("stderr") })
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            let log = self.output("stdout");
            let tail = &log[log.rmatch_indices('\n').nth(20).map_or(0, |(at, _)| at)..];
            println!("--- output of server {}:\n{tail}{}", self.child.id(), self.output("stderr"));
        }
    }
}

/// A running server. Dropping it kills the process and removes its files.
pub struct Server {
    // Declared first, so that it stops before its directory goes.
    process: Process,
    port: u16,
    launcher: Launcher,
}

impl Server {
    /// Holdfast with four shards, `DEBUG` on and no save points.
    pub fn holdfast() -> Launcher {
        let backend = env::var("HOLDFAST_IO_BACKEND").unwrap_or("auto".into());
        Launcher::new(holdfast_binary()).with("shards", 4).with("io-backend", backend)
    }

    /// The stock server named by `HOLDFAST_ORACLE`, with `DEBUG` on and no save points.
    pub fn oracle() -> Launcher {
        Self::stock(env::var_os("HOLDFAST_ORACLE").unwrap_or("redis-server".into()))
    }

    pub fn stock(program: impl Into<PathBuf>) -> Launcher {
        Launcher::new(program.into())
    }

    /// The stock server as a Sentinel, which needs a file.
    pub fn sentinel() -> Launcher {
        Launcher { greeting: SENTINEL_GREETING, ..Self::oracle() }
    }

    #[track_caller]
    pub fn client(&self) -> Client {
        Client::try_connect(self.port).expect("the server accepts a connection")
    }

    pub fn port(&self) -> u16 {
        self.port
    }

    pub fn pid(&self) -> u32 {
        self.process.child.id()
    }

    pub fn dir(&self) -> PathBuf {
        self.launcher.dir()
    }

    /// What the server has logged since it started.
    pub fn log(&self) -> String {
        self.process.output("stdout")
    }

    /// Sends SIGKILL. The result starts a server again on the same files, on a new port.
    #[track_caller]
    pub fn kill(mut self) -> Launcher {
        let exit = self.process.exit();
        assert!(exit.is_none(), "the server had stopped by itself: {exit:?}");
        self.launcher
    }

    /// Sends SIGKILL, then starts again with the same settings.
    #[track_caller]
    pub fn crash_and_restart(self) -> Self {
        self.kill().start()
    }

    /// Sends a signal by its name, such as `STOP`.
    #[track_caller]
    pub fn signal(&self, name: &str) {
        let kill = Command::new("sh").args(["-c", &format!("kill -{name} {}", self.pid())]).status();
        assert!(kill.is_ok_and(|status| status.success()), "cannot signal the server");
    }

    /// Sends SIGTERM and waits for a clean exit.
    #[track_caller]
    pub fn terminate(self) -> Launcher {
        self.signal("TERM");
        self.wait_for_exit()
    }

    /// Waits for an exit with status 0, as after `SHUTDOWN`.
    #[track_caller]
    pub fn wait_for_exit(mut self) -> Launcher {
        wait_until("the server exits", || self.process.exit().is_some());
        assert_eq!(self.process.exit().and_then(|exit| exit.status.code()), Some(0), "the exit status");
        self.launcher
    }
}
