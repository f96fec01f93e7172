//! `holdfast doctor`: says what on this host would hold a server back. It changes nothing.

mod host;

use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use serde_json::json;

use super::Failure;
use crate::config::system_reason;
use crate::runtime::probe;
use host::Host;

/// Beyond this, `appendfsync always` is more than most applications can wait for.
const SLOW_SYNC: Duration = Duration::from_millis(5);

#[derive(clap::Args)]
pub struct Options {
    /// The data directory, whose disk is timed
    #[arg(default_value = ".")]
    dir: PathBuf,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Debug)]
struct Finding {
    topic: &'static str,
    found: String,
    advice: Option<String>,
}

impl Finding {
    fn new(topic: &'static str, found: impl Into<String>) -> Self {
        Self { topic, found: found.into(), advice: None }
    }

    fn advise_if(self, applies: bool, advice: impl Into<String>) -> Self {
        Self { advice: self.advice.or_else(|| applies.then(|| advice.into())), ..self }
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let dir = options.dir.canonicalize().ok().filter(|dir| dir.is_dir());
    let dir = dir.ok_or_else(|| format!("{} is not a directory", options.dir.display()))?;
    let host = Host { root: Path::new("/") };
    let mut findings = vec![io_uring(&host)];
    findings.extend(host.examine());
    findings.extend([host.file_system(&dir), syncs(&dir)]);

    let mut out = io::stdout().lock();
    if options.json {
        let each = |it: &Finding| json!({ "subject": it.topic, "found": it.found, "advice": it.advice });
        return Ok(writeln!(out, "{:#}", json!(findings.iter().map(each).collect::<Vec<_>>()))?);
    }
    for Finding { topic, found, advice } in &findings {
        writeln!(out, "{topic:<15} {found}")?;
        advice.iter().try_for_each(|advice| writeln!(out, "{:<15} -> {advice}", ""))?;
    }
    match findings.iter().filter(|finding| finding.advice.is_some()).count() {
        0 => writeln!(out, "\nNothing to change.")?,
        count => writeln!(out, "\n{count} to consider. Nothing was changed.")?,
    }
    Ok(())
}

fn io_uring(host: &Host<'_>) -> Finding {
    let kernel = host.read("proc/sys/kernel/osrelease").unwrap_or("of unknown version".into());
    match probe::try_io_uring() {
        Ok(()) => Finding::new(
            "io_uring",
            format!("works, with provided buffers and a single issuer (Linux {kernel})"),
        ),
        Err((error, remedy)) => {
            Finding::new("io_uring", format!("{} (Linux {kernel})", system_reason(&error)))
                .advise_if(true, format!("the server will use epoll, which is slower: {remedy}"))
        }
    }
}

fn syncs(dir: &Path) -> Finding {
    match probe::time_syncs(dir) {
        Ok(times) => {
            let (median, worst) = (times[times.len() / 2], times[times.len() - 1]);
            Finding::new(
                "fsync",
                format!("median {median:.2?}, worst {worst:.2?}, of {} appends", times.len()),
            )
            .advise_if(
                median > SLOW_SYNC,
                "appendfsync always adds this to each write: use everysec or a faster disk",
            )
        }
        Err(error) => Finding::new("fsync", format!("not timed: {}", system_reason(&error)))
            .advise_if(true, "run this as the server's user, on a directory that it can write"),
    }
}
