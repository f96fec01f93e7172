//! `holdfast export`: one standard file from a data set, as it is now or as it was.
//!
//! An AOF is the log's base followed by its frames, and is streamed. An RDB takes loading the data.

use std::fs::{self, File};
use std::io::{self, BufWriter, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use serde_json::json;

use super::dataset::{Dataset, Location, cut_time};
use super::{Failure, LastWrite};
use crate::config::sync_parent;
use crate::durability::{Loader, save_now};
use crate::persist::aof::Layout;
use crate::persist::aof::plain::each_command;
use crate::persist::{Item, LoadError, Origin};
use crate::resp::write_command;

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    location: Location,
    /// The file to create, outside the data directory
    #[arg(short, long, value_name = "FILE", default_value = "appendonly.aof")]
    output: PathBuf,
    /// [default: rdb if FILE ends in .rdb, else aof]
    #[arg(long)]
    format: Option<Format>,
    /// The last write to keep: its number as inspect prints it, a time such as 2026-01-31T09:30:00Z, or @UNIX-SECONDS
    #[arg(long, value_name = "TIME|SEQUENCE", value_parser = Until::parse)]
    until: Option<Until>,
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Format {
    Aof,
    Rdb,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Until {
    Sequence(u64),
    /// Unix milliseconds.
    Time(i64),
}

impl Until {
    fn parse(text: &str) -> Result<Self, &'static str> {
        let seconds = text.strip_prefix('@').and_then(|seconds| crate::number::parse_f64(seconds.as_bytes()));
        let calendar =
            humantime::parse_rfc3339_weak(text).ok().and_then(|time| time.duration_since(UNIX_EPOCH).ok());
        let millis = seconds
            .map(|seconds| (seconds * 1000.0).round() as i64)
            .or(calendar.map(|time| time.as_millis() as i64));
        let until = text.parse().ok().map(Self::Sequence).or(millis.map(Self::Time));
        until.ok_or("expected a write's number, a UTC time such as 2026-01-31T09:30:00Z, or @UNIX-SECONDS")
    }

    fn includes(self, write: LastWrite) -> bool {
        match self {
            Self::Sequence(last) => write.sequence <= last,
            Self::Time(last) => write.time <= last,
        }
    }
}

/// Decides which items belong in the export.
struct Limit {
    until: Option<Until>,
    base_sequence: u64,
    /// Set if the base already holds writes past the limit.
    late_base: Option<LastWrite>,
}

impl Limit {
    fn admits(&mut self, item: &Item<'_>) -> bool {
        let Some(until) = self.until else { return true };
        if let Item::Frame(frame) = item {
            return until.includes(LastWrite { sequence: frame.sequence, time: frame.time });
        }
        let base = cut_time(item).map(|time| LastWrite { sequence: self.base_sequence, time });
        self.late_base = base.filter(|&base| !until.includes(base));
        self.late_base.is_none()
    }

    fn check(&self, last: Option<LastWrite>) -> Result<(), Failure> {
        match (self.late_base, self.until, last) {
            (Some(base), ..) => Err(format!(
                "the log was rewritten after that point: it goes back only to {base}; use an older backup"
            )
            .into()),
            (_, Some(Until::Sequence(wanted)), Some(last)) if last.sequence < wanted => {
                Err(format!("there is no write {wanted}: the log ends with {last}").into())
            }
            _ => Ok(()),
        }
    }
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let dataset = Dataset::locate(&options.location)?;
    let output = checked_output(&dataset, &options.output)?;
    let is_rdb =
        options.format.map_or(output.extension() == Some("rdb".as_ref()), |format| format == Format::Rdb);
    let mut source = PathBuf::new();
    let (last, skipped) = dataset.with_origin(|origin| {
        source = origin.path();
        let base = if let Origin::Log(_, manifest) = origin { manifest.base } else { None };
        if base.is_none() && options.until.is_some() {
            return Err(format!("--until needs a Holdfast log, and {} is none", source.display()).into());
        }
        let limit = Limit {
            until: options.until,
            base_sequence: base.map_or(0, |base| base.sequence),
            late_base: None,
        };
        // An RDB alone is an AOF too.
        if is_rdb || base.is_none() {
            write_rdb(&dataset, origin, limit, &output)
        } else {
            write_aof(&dataset, origin, limit, &output).map(|last| (last, 0))
        }
    })?;
    let (bytes, path) = (output.metadata()?.len(), output.to_string_lossy());
    if options.location.json {
        let format = if is_rdb { "rdb" } else { "aof" };
        let report = json!({ "path": path, "source": source.to_string_lossy(), "format": format, "bytes": bytes, "skipped_writes": skipped, "last_write": last.map(LastWrite::to_json) });
        writeln!(io::stdout(), "{report:#}")?;
    } else {
        let last = last.map(|last| format!(", up to {last}")).unwrap_or_default();
        writeln!(io::stdout(), "Wrote {path} from {}: {bytes} bytes{last}", source.display())?;
        if skipped > 0 {
            writeln!(io::stdout(), "Writes that could not be applied, and are left out: {skipped}")?;
        }
    }
    Ok(())
}

fn unwritable(path: &Path) -> impl Fn(io::Error) -> String {
    move |error| format!("cannot write {}: {error}", path.display())
}

fn checked_output(dataset: &Dataset, output: &Path) -> Result<PathBuf, Failure> {
    let absolute = std::path::absolute(output).map_err(unwritable(output))?;
    let directory = absolute.parent().unwrap_or(&absolute).canonicalize().map_err(unwritable(output))?;
    let is_inside = directory == dataset.config.dir || directory == Layout::new(&dataset.config).directory;
    let shown = output.display();
    if is_inside && dataset.is_directory() {
        return Err(format!("{shown} is in the data directory: name a file elsewhere with --output").into());
    }
    if absolute.symlink_metadata().is_ok() {
        return Err(format!("{shown} exists: remove it, or name another file with --output").into());
    }
    Ok(absolute)
}

/// Returns the last write, and how many writes were skipped.
fn write_rdb(
    dataset: &Dataset,
    origin: &Origin,
    mut limit: Limit,
    output: &Path,
) -> Result<(Option<LastWrite>, u64), Failure> {
    let loaded = dataset.load(origin, |item| limit.admits(item))?;
    let last = loaded.pass.sound()?;
    limit.check(last)?;
    Loader::new(&loaded.engine).hold(|ctx| save_now(ctx, output)).map_err(unwritable(output))?;
    Ok((last, loaded.replay.writes_skipped))
}

fn write_aof(
    dataset: &Dataset,
    origin: &Origin,
    mut limit: Limit,
    output: &Path,
) -> Result<Option<LastWrite>, Failure> {
    let (base_path, temporary) = (&origin.parts()[0], output.with_added_extension("tmp"));
    let base = File::open(base_path).map_err(LoadError::io(base_path))?;
    let file = File::create_new(&temporary).map_err(unwritable(&temporary))?;
    let mut aof = Aof { out: BufWriter::new(file), is_in_db_0: true };
    let write = || -> Result<_, Failure> {
        let mut outcome = Ok(());
        let mut base = Some(base);
        let pass = dataset.read(origin, |item, _| {
            let is_wanted = limit.admits(&item);
            outcome = match item {
                _ if !is_wanted => Ok(()),
                // Copying waits until every file is open.
                Item::Start => base.take().map_or(Ok(()), |base| aof.copy_if_rdb(base)),
                Item::Record(_) | Item::End => Ok(()),
                Item::Commands { commands, .. } => aof.out.write_all(commands),
                Item::Frame(frame) => aof.frame(frame.effects),
            };
            Ok(is_wanted && outcome.is_ok())
        })?;
        outcome.map_err(unwritable(output))?;
        let last = pass.sound()?;
        limit.check(last)?;
        aof.publish(&temporary, output).map_err(unwritable(output))?;
        Ok(last)
    };
    write().inspect_err(|_| _ = fs::remove_file(&temporary))
}

struct Aof {
    out: BufWriter<File>,
    is_in_db_0: bool,
}

impl Aof {
    fn copy_if_rdb(&mut self, mut base: File) -> io::Result<()> {
        let mut first = [0];
        base.read_exact(&mut first)?;
        base.rewind()?;
        self.is_in_db_0 = first != *b"#";
        if self.is_in_db_0 { io::copy(&mut base, &mut self.out).map(drop) } else { Ok(()) }
    }

    /// A frame starts in database 0, and is kept or lost as a whole.
    fn frame(&mut self, effects: &[u8]) -> io::Result<()> {
        let (mut writes, mut ends_in_db_0) = (0, true);
        each_command(effects, |words| {
            match words {
                [name, db] if name.eq_ignore_ascii_case(b"select") => ends_in_db_0 = *db == b"0",
                _ => writes += 1,
            }
            Ok(())
        })
        .map_err(io::Error::other)?;
        if writes == 0 {
            return Ok(());
        }
        let (mut before, mut after) = (Vec::new(), Vec::new());
        if !std::mem::replace(&mut self.is_in_db_0, ends_in_db_0) {
            write_command(&mut before, &["SELECT", "0"]);
        }
        if writes > 1 {
            write_command(&mut before, &["MULTI"]);
            write_command(&mut after, &["EXEC"]);
        }
        [&before, effects, &after].iter().try_for_each(|bytes| self.out.write_all(bytes))
    }

    fn publish(mut self, temporary: &Path, output: &Path) -> io::Result<()> {
        self.out.flush()?;
        self.out.get_ref().sync_all()?;
        fs::rename(temporary, output)?;
        sync_parent(output)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_limit_is_a_number_or_a_time() {
        assert_eq!(Until::parse("12"), Ok(Until::Sequence(12)));
        assert_eq!(Until::parse("@12.5"), Ok(Until::Time(12_500)));
        assert_eq!(
            Until::parse(&super::super::time_text(1_800_000_000_123)),
            Ok(Until::Time(1_800_000_000_123))
        );
        assert!(Until::parse("yesterday").is_err());
    }
}
