//! One run of Lua code: a script, a function, or the body of a library that is being loaded.
//!
//! A short run touches nothing shared. A long one announces itself, so that it can be killed until it first
//! writes; past `busy-reply-threshold` it also gives its core turns, in which other clients are told `-BUSY`.

use super::convert::{self, ResultWriter};
use super::lua::{Lua, REGISTRY, Raised, Returns, Value};
use super::native::Kept;
use super::sandbox::Sandbox;
use super::shebang::ScriptFlags;
use super::state::{HasScripts, LongScript, SCRIPT_FAILED};
use crate::command::prelude::*;
use crate::request::Flags;
use crate::resp::before_nul;
use crate::status::{BusyWith, PRIMARY_IS_DOWN};

/// Lua instructions between looks at the clock: about half a millisecond.
pub const CHECK_INTERVAL: i32 = 100_000;
/// A run that has lasted this many milliseconds announces itself.
const LONG_MILLIS: u64 = 10;
/// How long the body of a library may run, in milliseconds.
const LOADING_MILLIS_MAX: u64 = 500;
/// A reply buffer that grew past this is not kept for the next run.
const KEPT_REPLY_BYTES_MAX: usize = 64 << 10;

/// A request to run something.
#[derive(Clone, Copy)]
pub struct Call<'a> {
    /// A function's name, or a script's digest.
    pub name: &'a [u8],
    /// Where the registry keeps the compiled code.
    pub code: i32,
    /// `None` for a script without a shebang.
    pub flags: Option<ScriptFlags>,
    pub kind: BusyWith,
    pub args: Args<'a>,
    pub key_count: usize,
}

#[derive(Clone)]
pub struct Function {
    pub name: Vec<u8>,
    pub description: Option<Vec<u8>>,
    pub flags: ScriptFlags,
    /// Where the registry keeps its callback.
    pub code: i32,
}

pub enum Job<'a> {
    Call(Call<'a>),
    Load(Vec<Function>),
}

pub struct Session<'s, 'e> {
    pub ctx: &'s mut Ctx<'e>,
    job: Job<'s>,
    /// The reply to the latest command, in the protocol that `redis.setresp` chose.
    pub reply: Reply,
    is_read_only: bool,
    allows_oom: bool,
    has_written: bool,
    started: u64,
    is_announced: bool,
    is_busy: bool,
    /// The error that ends the run, however often the script catches it.
    stop: Option<&'static str>,
    /// The chunk and line of the latest uncaught error.
    error_place: Option<(Vec<u8>, i32)>,
    /// In a replay, the first command that the script's writer may have known and we do not.
    unknown_command: Option<CommandError>,
}

impl<'s, 'e> Session<'s, 'e> {
    pub fn new(ctx: &'s mut Ctx<'e>, job: Job<'s>) -> Self {
        Self {
            started: ctx.engine.clock.stamp(),
            ctx,
            job,
            reply: Reply::default(),
            is_read_only: true,
            allows_oom: false,
            has_written: false,
            is_announced: false,
            is_busy: false,
            stop: None,
            error_place: None,
            unknown_command: None,
        }
    }

    pub fn is_stopped(&self) -> bool {
        self.stop.is_some()
    }

    /// What the library has registered so far, if one is being loaded.
    pub fn registered(&mut self) -> Option<&mut Vec<Function>> {
        if let Job::Load(functions) = &mut self.job { Some(functions) } else { None }
    }

    /// Runs a command for the script, and leaves its reply in `self.reply`.
    pub fn command(&mut self, args: Args<'_>) {
        self.reply.bytes.clear();
        let admitted = match self.ctx.engine.commands.resolve_as_sent(self.ctx.config(), args) {
            Ok(command) => {
                self.admit(command, args).map(|()| command).map_err(|error| (Some(command), error))
            }
            Err((None, error)) => {
                if self.ctx.is_replaying() {
                    self.unknown_command.get_or_insert(error);
                }
                Err((None, CommandError::Message("Unknown Redis command called from script")))
            }
            Err((row, _)) => {
                Err((row, CommandError::Message("Wrong number of args calling Redis command from script")))
            }
        };
        match admitted {
            Ok(command) => {
                let standard = self.ctx.engine.commands.standard_name(self.ctx.config(), args[0]);
                let words = standard.map(|name| [&[name], args.from(1)].concat());
                self.ctx.restart_timing();
                self.ctx.call(command, words.as_deref().map_or(args, Args), &mut self.reply);
            }
            Err((command, error)) => {
                command.inspect(|command| self.ctx.stats.commands[command.id].rejected.add(1));
                self.ctx.stats.count_error(&error.text());
                self.reply.error(error.text());
            }
        }
    }

    fn admit(&mut self, command: &Command, args: Args<'_>) -> Outcome {
        if command.is(Flags::NOSCRIPT) {
            return Err(CommandError::Message("This Redis command is not allowed from script"));
        }
        if let Err(denial) = self.ctx.check_permission(command, args, "lua") {
            return Err(CommandError::quoting(&[b"ACL failure in script: ", &denial.in_brief()]));
        }
        if is_stale(self.ctx) && !command.is(Flags::STALE) {
            return Err(CommandError::Message("Can not execute the command on a stale replica"));
        }
        let publishes = || command.is(Flags::PUBSUB) && command.name.ends_with("publish");
        if self.is_read_only && (command.is(Flags::WRITE | Flags::MAY_WRITE) || publishes()) {
            return Err(CommandError::Message("Write commands are not allowed from read-only scripts."));
        }
        // Once a script has written, refusing the rest would break it in half.
        if self.has_written || !command.is(Flags::WRITE) {
            return Ok(());
        }
        let excused = if self.allows_oom { Flags::DENYOOM } else { Flags::empty() };
        admit_write(self.ctx, command.flags - excused)?;
        self.has_written = true;
        self.sync_announcement();
        self.stop.map_or(Ok(()), |reason| Err(CommandError::line(reason)))
    }

    /// Tells those who would kill the script whether it has written, unless one of them came first.
    fn sync_announcement(&mut self) {
        if !self.is_announced {
            return;
        }
        let Some(script) = &mut *self.ctx.engine.scripts().long_script.lock() else { return };
        if script.is_killed {
            self.stop = Some("ERR Script killed by user with SCRIPT KILL...");
            self.has_written = false;
        }
        script.has_written = self.has_written;
    }

    fn watch_clock(&mut self) {
        let (engine, threshold) = (self.ctx.engine, self.ctx.config().busy_reply_threshold);
        let millis = engine.clock.micros_since(self.started) / 1000;
        let Job::Call(call) = self.job else {
            if millis > LOADING_MILLIS_MAX && !self.ctx.is_replaying() {
                self.stop = Some("ERR FUNCTION LOAD timeout");
            }
            return;
        };
        let is_overdue = threshold > 0 && millis >= threshold;
        if !self.is_announced && (is_overdue || millis >= LONG_MILLIS) {
            self.is_announced = true;
            *engine.scripts().long_script.lock() = Some(LongScript {
                kind: call.kind,
                name: call.name.into(),
                command: call.args.to_owned(),
                started: self.started,
                has_written: self.has_written,
                is_killed: false,
            });
        }
        if is_overdue && !std::mem::replace(&mut self.is_busy, true) {
            tracing::warn!("Slow script detected: {} has run for {millis} ms", call.name.escape_ascii());
            engine.status.busy.begin(call.kind);
        }
        if let Some(host) = self.ctx.host.as_mut().filter(|_| is_overdue) {
            host.take_turn(false);
        }
        self.sync_announcement();
    }
}

impl Drop for Session<'_, '_> {
    fn drop(&mut self) {
        if self.is_busy {
            self.ctx.engine.status.busy.end();
        }
        if self.is_announced {
            *self.ctx.engine.scripts().long_script.lock() = None;
        }
    }
}

/// Lua calls this between instructions.
pub fn check_progress(lua: Lua<'_>) -> Result<(), Raised> {
    let stop = lua.with_session(|session| {
        if !session.is_stopped() {
            session.watch_clock();
        }
        session.stop
    });
    // Once stopped it fails at every instruction, so that no `pcall` can carry on.
    lua.check_progress_every(if stop.is_some() { 1 } else { CHECK_INTERVAL });
    let Some(reason) = stop else { return Ok(()) };
    convert::push_error(lua, reason.as_bytes());
    Err(Raised)
}

/// The handler of uncaught errors. It notes where one arose while the stack still shows it.
pub fn locate_error(lua: Lua<'_>) -> Returns {
    let frame = lua.frame(1).and_then(|frame| if frame.is_native { lua.frame(2) } else { Some(frame) });
    lua.with_session(|session| session.error_place = frame.map(|frame| (frame.source, frame.line)));
    Ok(1)
}

/// The error on top of the stack as a line that starts with its code, and whether the statistics have seen it.
pub fn describe_error(lua: Lua<'_>) -> (Vec<u8>, bool) {
    let with_code = |text: &[u8]| ([b"ERR ", before_nul(text)].concat(), false);
    match lua.get(-1) {
        Value::Table => {
            let is_counted = convert::is_counted(lua);
            lua.push_field("err");
            (before_nul(lua.text(-1).as_deref().unwrap_or(b"ERR unknown error")).into(), is_counted)
        }
        Value::Boolean(yes) => with_code(if yes { b"true" } else { b"false" }),
        other => with_code(lua.text(-1).as_deref().unwrap_or(other.type_name().as_bytes())),
    }
}

fn is_stale(ctx: &Ctx<'_>) -> bool {
    ctx.engine.status.refuses_stale_reads(ctx.config()) && !ctx.is_replaying()
}

/// Whether the state of the server allows a write with these flags.
fn admit_write(ctx: &Ctx<'_>, flags: Flags) -> Outcome {
    // Before Redis 7, whole scripts were logged and sent to replicas.
    if ctx.is_replaying() {
        return Ok(());
    }
    ctx.runner.check_memory(flags)?;
    ctx.engine.status.check_write(ctx.config())
}

/// Checks a script that has declared its flags before it starts, so that it is never refused halfway.
fn admit_declared(ctx: &Ctx<'_>, flags: ScriptFlags) -> Outcome {
    if flags.contains(ScriptFlags::NO_CLUSTER) && ctx.config().cluster_enabled {
        return Err(CommandError::Message("Can not run script on cluster, 'no-cluster' flag is set."));
    }
    if is_stale(ctx) && !flags.contains(ScriptFlags::ALLOW_STALE) {
        return Err(CommandError::line(PRIMARY_IS_DOWN));
    }
    if flags.contains(ScriptFlags::NO_WRITES) {
        return Ok(());
    }
    if ctx.engine.status.is_replica() && ctx.config().replica_read_only {
        return Err(CommandError::line("READONLY Can not run script with write flag on readonly replica"));
    }
    let needs =
        if flags.contains(ScriptFlags::ALLOW_OOM) { Flags::WRITE } else { Flags::WRITE | Flags::DENYOOM };
    admit_write(ctx, needs)?;
    if ctx.command().is(Flags::READONLY) {
        return Err(CommandError::Message("Can not execute a script with write flag using *_ro command."));
    }
    Ok(())
}

/// Runs a script or function, and replies with what it returns or raises.
pub fn run(ctx: &mut Ctx<'_>, sandbox: &mut Sandbox, call: Call<'_>, out: &mut Reply) -> Outcome {
    match call.flags {
        Some(flags) => admit_declared(ctx, flags)?,
        None if is_stale(ctx) => return Err(CommandError::line(PRIMARY_IS_DOWN)),
        None => {}
    }
    let (lua, flags) = (sandbox.state.lua(), call.flags.unwrap_or_default());
    let (command, stats, db) = (ctx.command(), ctx.stats, ctx.client.db);
    let mut session = Session::new(ctx, Job::Call(call));
    session.is_read_only = command.is(Flags::READONLY) || flags.contains(ScriptFlags::NO_WRITES);
    session.allows_oom = flags.contains(ScriptFlags::ALLOW_OOM);
    session.reply.bytes = std::mem::take(&mut sandbox.reply_buffer);

    lua.push_kept(Kept::ErrorHandler);
    lua.push_element(REGISTRY, call.code);
    let arguments = pass_words(lua, call);
    let outcome = sandbox.state.lend(&mut session, || lua.call(arguments, Some(1), Some(1)));

    let reply_start = out.bytes.len();
    let mut writer = ResultWriter::new(lua, out, stats, session.reply.protocol);
    if outcome.is_ok() {
        writer.value(0);
    } else {
        let (mut line, is_counted) = describe_error(lua);
        if let Some((source, number)) = &session.error_place {
            line.extend(
                [b" script: ", call.name, b", on ", source, format!(":{number}.").as_bytes()].concat(),
            );
        }
        writer.error(&line, is_counted);
    }
    stats.commands[command.id].failed.add(writer.wrote_error.into());
    session.ctx.client.db = db;
    if session.reply.bytes.capacity() <= KEPT_REPLY_BYTES_MAX {
        sandbox.reply_buffer = std::mem::take(&mut session.reply.bytes);
    }
    sandbox.tidy();
    if session.ctx.is_replaying() {
        conclude_replayed(&mut session, &out.bytes[reply_start..])
    } else {
        Ok(())
    }
}

/// Tells an error that the script's writer met too from one that only we meet, even if the script caught that.
#[cold]
fn conclude_replayed(session: &mut Session<'_, '_>, reply: &[u8]) -> Outcome {
    let own = || Some([SCRIPT_FAILED.as_bytes(), reply.strip_prefix(b"-")?.trim_ascii_end()].concat());
    let ours = session.unknown_command.take().or(session.stop.map(CommandError::line));
    ours.or_else(|| own().map(CommandError::line)).map_or(Ok(()), Err)
}

/// Gives a function its keys and arguments on the stack, or a script its `KEYS` and `ARGV`. Returns how many
/// values it pushed.
fn pass_words(lua: Lua<'_>, call: Call<'_>) -> i32 {
    let push_array = |words: &[&[u8]]| {
        lua.push_table(words.len(), 0);
        for (position, word) in (1..).zip(words) {
            lua.push_string(word);
            lua.set_element(-2, position);
        }
    };
    let (keys, others) = call.args.from(3).split_at(call.key_count);
    if call.kind == BusyWith::Function {
        [keys, others].into_iter().for_each(push_array);
        return 2;
    }
    lua.push_kept(Kept::ScriptGlobals);
    for (name, words) in [(Kept::Keys, keys), (Kept::Argv, others)] {
        lua.push_kept(name);
        push_array(words);
        lua.store(-3);
    }
    lua.pop(1);
    0
}

/// `SCRIPT KILL` and `FUNCTION KILL`. They take no latch.
pub fn kill(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    match &mut *ctx.engine.scripts().long_script.lock() {
        None => Err(CommandError::line("NOTBUSY No scripts in execution right now.")),
        Some(script) if script.has_written => Err(CommandError::line(
            "UNKILLABLE Sorry the script already executed write commands against the dataset. You can either wait \
             the script termination or kill the server in a hard way using the SHUTDOWN NOSAVE command.",
        )),
        Some(script) if (script.kind == BusyWith::Function) != args.is(0, "function") => {
            Err(script.kind.refusal())
        }
        Some(script) => {
            tracing::info!("Killing the script {} at a client's request", script.name.escape_ascii());
            script.is_killed = true;
            out.ok();
            Ok(())
        }
    }
}
