//! The command line: `holdfast [file.conf] [--name value ...]`, read as `redis-server` reads it, or a tool.
//!
//! Whatever stops start-up is reported as one line on standard error, with exit status 1.

mod arguments;
mod help;
mod log;
mod process;
mod tools;

use std::io::{self, Write};
use std::process::ExitCode;

use crate::config::Config;
use crate::runtime;
use arguments::Request;

const VERSION: &str = env!("CARGO_PKG_VERSION");

type Failure = Box<dyn std::error::Error>;

/// Does what the process's arguments ask for.
pub fn run() -> ExitCode {
    let outcome = arguments::parse(std::env::args_os().skip(1)).and_then(|request| match request {
        Request::Help => Ok(write!(io::stdout(), "{}", help::text())?),
        Request::Version => Ok(writeln!(io::stdout(), "holdfast {VERSION}")?),
        Request::Tool => tools::run(),
        Request::Serve(config) => serve(*config),
    });
    // A reader that stops early, such as `head`, is no failure.
    let is_unread = |error: &io::Error| error.kind() == io::ErrorKind::BrokenPipe;
    match outcome {
        Err(error) if !error.downcast_ref().is_some_and(is_unread) => {
            // With standard error closed, the exit status is all that can be said.
            let _ = writeln!(io::stderr(), "holdfast: {error}");
            ExitCode::FAILURE
        }
        _ => ExitCode::SUCCESS,
    }
}

fn serve(config: Config) -> Result<(), Failure> {
    // As in Redis, relative paths in other settings start from `dir`.
    std::env::set_current_dir(&config.dir)
        .map_err(|error| format!("cannot use the directory {}: {error}", config.dir.display()))?;
    log::install(&config)?;
    process::abort_on_panic();
    let detaches = config.daemonize && !runtime::is_supervised(&config);
    if detaches {
        process::daemonize().map_err(|error| format!("cannot run in the background: {error}"))?;
    }
    tracing::info!("Holdfast {VERSION} is starting");
    let inert: Vec<_> = config.inert_directives().collect();
    if !inert.is_empty() {
        tracing::info!("These directives have no effect in Holdfast: {}", inert.join(", "));
    }
    let _pid_file = config.pidfile.as_deref().and_then(process::PidFile::create);
    let error_is_unseen = detaches || config.logfile.is_some();
    runtime::serve(config).map_err(|error| {
        if error_is_unseen {
            tracing::error!("{error}");
        }
        error.into()
    })
}
