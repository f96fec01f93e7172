//! `holdfast check`: loads the files as a start would, and reports.

use std::collections::BTreeMap;
use std::io::{self, Write};
use std::path::PathBuf;

use serde_json::json;

use super::dataset::{Dataset, Location};
use super::repair::{self, Change};
use super::{Failure, LastWrite};
use crate::persist::aof::{MergeError, Tail, frame};
use crate::persist::{Excess, Item, LoadError, Origin};

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    location: Location,
    /// Cut a log off where it is damaged. Each file that changes is first copied to FILE.bak
    #[arg(long)]
    repair: bool,
}

struct Report {
    origin: Origin,
    /// Why a start would fail.
    error: Option<String>,
    /// What loads, up to any damage.
    contents: Option<Contents>,
    /// What must go for the files to be sound.
    cuts: Vec<Excess>,
    /// The first and last of the synced writes that are lost.
    lost: Option<(u64, u64)>,
    changes: Vec<Change>,
}

struct Contents {
    keys: usize,
    expired_keys: u64,
    commands: u64,
    failed_commands: u64,
    skipped_writes: u64,
    last: Option<LastWrite>,
}

pub fn run(options: &Options) -> Result<(), Failure> {
    let dataset = Dataset::locate(&options.location)?;
    let mut reports = vec![match options.repair {
        true => examine_and_repair(&dataset)?,
        false => dataset
            .with_origin(|origin| examine(&dataset, origin))
            .or_else(|error| dataset.origin().map(|origin| Report::failed(origin, &*error)))?,
    }];
    if let Some(dump) = dataset.dump().filter(|_| !matches!(reports[0].origin, Origin::Dump(_))) {
        reports.push(examine(&dataset, &dump).unwrap_or_else(|error| Report::failed(dump, &*error)));
    }
    let mut out = io::stdout().lock();
    if options.location.json {
        writeln!(out, "{:#}", json!(reports.iter().map(Report::to_json).collect::<Vec<_>>()))?;
    } else {
        reports.iter().try_for_each(|report| report.print(&mut out))?;
    }
    reports.into_iter().find_map(|report| report.error).map_or(Ok(()), |error| Err(error.into()))
}

fn examine_and_repair(dataset: &Dataset) -> Result<Report, Failure> {
    let origin = dataset.origin()?;
    repair::keep_servers_out(dataset)?;
    let mut changes = repair::restore_segments(&origin)?;
    let examined =
        || examine(dataset, &origin).unwrap_or_else(|error| Report::failed(origin.clone(), &*error));
    let mut report = examined();
    if !report.cuts.is_empty() {
        for cut in &report.cuts {
            changes.push(repair::cut(cut)?);
        }
        report = Report { lost: report.lost, ..examined() };
    }
    Ok(Report { changes, ..report })
}

/// Damage that a cut would remove is part of the report; any other is an error.
fn examine(dataset: &Dataset, origin: &Origin) -> Result<Report, Failure> {
    let mut frame_ends = BTreeMap::<PathBuf, u64>::new();
    let loaded = dataset.load(origin, |item| {
        if let Item::Frame(frame) = item {
            let end = frame.offset + (frame::HEADER_BYTES + frame.effects.len()) as u64;
            match frame_ends.get_mut(frame.path) {
                Some(known) => *known = end,
                None => drop(frame_ends.insert(frame.path.into(), end)),
            }
        }
        true
    });
    let loaded = match (&loaded, origin) {
        (Err(error @ LoadError::Malformed { path, offset: offset @ 1.. }), Origin::Redis(log))
            if log.parts.last() == Some(path) =>
        {
            let bytes = path.metadata()?.len().saturating_sub(*offset);
            let cuts = vec![Excess { path: path.clone(), offset: *offset, bytes }];
            return Ok(Report { cuts, ..Report::failed(origin.clone(), error) });
        }
        _ => loaded?,
    };
    let (ending, replay) = (loaded.pass.ending.expect("nothing stopped the reading"), loaded.replay);
    // After the last good frame, even a seal would go on saying that the lost writes were synced.
    let after_last_frame = |Tail { path, len, .. }: &Tail| {
        let offset = frame_ends.get(path).copied().unwrap_or(frame::SEGMENT_HEADER_BYTES as u64);
        (offset < *len).then(|| Excess { path: path.clone(), offset, bytes: len - offset })
    };
    let (error, cuts, lost) = match ending.verdict {
        Ok(()) => (None, ending.torn, None),
        Err(error @ MergeError::Damaged { missing, synced, .. }) => (
            Some(error.to_string()),
            ending.tails.iter().filter_map(after_last_frame).collect(),
            Some((missing, synced)),
        ),
        Err(error) => return Err(error.into()),
    };
    let contents = Contents {
        keys: loaded.keys,
        expired_keys: replay.keys_expired,
        commands: replay.commands,
        failed_commands: replay.errors_ignored,
        skipped_writes: replay.writes_skipped,
        last: loaded.pass.last,
    };
    Ok(Report { origin: origin.clone(), error, contents: Some(contents), cuts, lost, changes: Vec::new() })
}

impl Report {
    fn failed(origin: Origin, error: &dyn std::error::Error) -> Self {
        Self {
            origin,
            error: Some(error.to_string()),
            contents: None,
            cuts: Vec::new(),
            lost: None,
            changes: Vec::new(),
        }
    }

    fn kind(&self) -> &'static str {
        match self.origin {
            Origin::Dump(_) => "dump",
            Origin::Log(..) => "log",
            Origin::Redis(_) => "aof",
        }
    }

    fn status(&self) -> &'static str {
        match self {
            Self { error: Some(_), .. } => "damaged",
            Self { cuts, .. } if !cuts.is_empty() => "torn",
            Self { changes, .. } if !changes.is_empty() => "repaired",
            _ => "sound",
        }
    }

    fn print(&self, out: &mut impl Write) -> io::Result<()> {
        writeln!(out, "{} {}: {}", self.kind(), self.origin.path().display(), self.status())?;
        self.changes.iter().try_for_each(|change| writeln!(out, "  {change}"))?;
        let who = if self.error.is_some() { "--repair" } else { "A start" };
        for Excess { path, offset, bytes } in &self.cuts {
            let path = path.display();
            writeln!(out, "  {who} would drop the last {bytes} bytes of {path}, from offset {offset}")?;
        }
        if let Some((first, synced)) = self.lost {
            writeln!(out, "  That loses every write from {first} on; those up to {synced} had been synced")?;
        }
        if let Some(Contents { keys, expired_keys, commands, failed_commands, skipped_writes, last }) =
            self.contents
        {
            let last = last.map(|last| format!(", as of {last}")).unwrap_or_default();
            writeln!(out, "  {who} would recover {keys} keys{last}")?;
            writeln!(
                out,
                "  Commands replayed: {commands}, failed and ignored: {failed_commands}; expired keys left out: {expired_keys}"
            )?;
            if skipped_writes > 0 {
                writeln!(out, "  Writes that could not be applied, and are left out: {skipped_writes}")?;
            }
        }
        if self.error.is_some() && self.cuts.is_empty() {
            writeln!(out, "  A start would fail")?;
        }
        Ok(())
    }

    fn to_json(&self) -> serde_json::Value {
        let cut = |cut: &Excess| json!({ "path": cut.path.to_string_lossy(), "offset": cut.offset, "bytes": cut.bytes });
        let contents = self.contents.as_ref();
        json!({
            "kind": self.kind(),
            "path": self.origin.path().to_string_lossy(),
            "status": self.status(),
            "error": self.error,
            "keys": contents.map(|contents| contents.keys),
            "expired_keys": contents.map(|contents| contents.expired_keys),
            "commands": contents.map(|contents| contents.commands),
            "failed_commands": contents.map(|contents| contents.failed_commands),
            "skipped_writes": contents.map(|contents| contents.skipped_writes),
            "last_write": contents.and_then(|contents| contents.last).map(LastWrite::to_json),
            "lost_writes": self.lost.map(|(first, synced)| json!({ "first": first, "last_synced": synced })),
            "to_drop": self.cuts.iter().map(cut).collect::<Vec<_>>(),
            "repairs": self.changes.iter().map(Change::to_json).collect::<Vec<_>>(),
        })
    }
}
