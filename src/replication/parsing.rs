//! Cuts the primary's stream into runs of whole commands and whole transactions.

use std::ops::Range;

use crate::config::Config;
use crate::connection::TURN_BYTES_MAX;
use crate::order::{Engine, Runner};
use crate::request::{Args, Command, Flags, Place, Plan, ShardSet};
use crate::resp::{Parser, Request, RequestLimits};

const RUN_COMMANDS_MAX: usize = 64;

pub struct Relayed {
    pub words: Range<usize>,
    pub step: Step,
}

pub enum Step {
    Run(&'static Command, Option<Place>),
    Skip,
    Report,
    Refuse(String),
}

/// Whole commands and transactions from the start of the input.
pub struct Run<'a> {
    pub words: Vec<&'a [u8]>,
    pub commands: Vec<Relayed>,
    pub plan: Plan,
    pub len: usize,
}

/// The length of the next command, whose words are appended, or `None` if it is not all there.
fn next_command<'a>(
    parser: &mut Parser,
    input: &'a [u8],
    words: &mut Vec<&'a [u8]>,
) -> Result<Option<usize>, String> {
    match parser.parse(input, RequestLimits::NONE, words) {
        Ok(Request::Incomplete) => Ok(None),
        Ok(Request::Array(len)) => Ok(Some(len)),
        Ok(Request::Inline { len, words }) if words.is_empty() => Ok(Some(len)),
        Ok(Request::Inline { .. }) => Err("the stream holds something other than a command".into()),
        Err(error) => Err(format!("the stream is malformed: {error}")),
    }
}

fn is(words: &[&[u8]], name: &str) -> bool {
    words.first().is_some_and(|first| first.eq_ignore_ascii_case(name.as_bytes()))
}

pub fn gather<'a>(
    engine: &Engine,
    runner: &Runner,
    scanned: &mut usize,
    parser: &mut Parser,
    input: &'a [u8],
    run: &mut Run<'a>,
) -> Result<(), String> {
    run.commands.clear();
    (run.plan, run.len) = (Plan::NOTHING, 0);
    while *scanned > 0 {
        run.words.clear();
        let Some(len) = next_command(parser, &input[*scanned..], &mut run.words)? else { return Ok(()) };
        *scanned = if is(&run.words, "exec") { 0 } else { *scanned + len };
    }
    run.words.clear();
    let (mut end, mut whole, mut is_in_transaction) = (0, 0, false);
    while whole < RUN_COMMANDS_MAX && run.len < TURN_BYTES_MAX {
        let first = run.words.len();
        let Some(len) = next_command(parser, &input[end..], &mut run.words)? else { break };
        let words = &mut run.words[first..];
        is_in_transaction = (is_in_transaction || is(words, "multi")) && !is(words, "exec");
        let step = step_for(engine, &runner.config, words, &mut run.plan);
        run.commands.push(Relayed { words: first..run.words.len(), step });
        end += len;
        if !is_in_transaction {
            (run.len, whole) = (end, run.commands.len());
        }
    }
    run.commands.truncate(whole);
    *scanned = end - run.len;
    // Any one latch orders the run with a change of role and with a snapshot's cut.
    if run.plan.shards.is_empty() {
        run.plan.shards = ShardSet::of(runner.core);
    }
    Ok(())
}

fn step_for(engine: &Engine, config: &Config, words: &mut [&[u8]], plan: &mut Plan) -> Step {
    let Some(name) = words.first_mut() else { return Step::Skip };
    *name = engine.commands.standard_name(config, name).unwrap_or(name);
    let command = match engine.commands.resolve(Args(words)) {
        Ok(command) => command,
        Err((_, error)) => return Step::Refuse(error.text().escape_ascii().to_string()),
    };
    match command.name {
        "ping" | "multi" | "exec" => return Step::Skip,
        "replconf" => return Step::Report,
        "select" | "publish" | "spublish" | "script|load" | "script|flush" => {}
        name if name != "debug" && command.is(Flags::WRITE | Flags::MAY_WRITE) => {}
        name => return Step::Refuse(format!("{name} is not a write")),
    }
    let (needs, place) = engine.plan(command, Args(words));
    *plan |= needs;
    Step::Run(command, place)
}
