//! Commands that write and sync a small file, such as `CONFIG REWRITE`. A helper thread does that while their client
//! is parked, also inside a transaction, which is how Sentinel sends it.

use parking_lot::Mutex;

use super::state::{Ctx, FileWork, LateReplies};
use crate::client::{CoreMessage, Parked, Replies};
use crate::order::engine::Engine;
use crate::request::{Args, Command, Flags, Outcome, Place};
use crate::resp::Reply;

fn perform(engine: &Engine, work: FileWork) -> Outcome {
    /// Work reads what it saves when its turn has come, so a file never goes back to an older state.
    static ONE_AT_A_TIME: Mutex<()> = Mutex::new(());
    let _turn = ONE_AT_A_TIME.lock();
    work(engine)
}

impl Ctx<'_> {
    /// Replies `OK`, or with the error, once `work` is done. The command's row has the `answers_later` flag.
    pub fn answer_later(
        &mut self,
        out: &mut Reply,
        work: impl FnOnce(&Engine) -> Outcome + Send + 'static,
    ) -> Outcome {
        let (command, depth) = (self.command(), self.depth);
        match self.late_replies.as_mut().filter(|late| late.depth == depth) {
            Some(late) => late.work.push((Box::new(work), command, out.bytes.len())),
            // A script needs the outcome in order to go on.
            None => perform(self.engine, Box::new(work)).map(|()| out.ok())?,
        }
        Ok(())
    }

    /// As `execute`, for a request that has such a command in it.
    #[cold]
    pub fn execute_with_late_replies(
        &mut self,
        command: &'static Command,
        args: Args<'_>,
        place: Option<Place>,
        out: &mut Reply,
    ) {
        let depth = 1 + u32::from(command.is(Flags::TRANSACTION));
        self.late_replies = Some(Box::new(LateReplies { depth, work: Vec::new() }));
        let mut early = Reply::new(out.protocol);
        self.execute(command, args, place, &mut early);
        out.protocol = early.protocol;
        let Some(late) = self.late_replies.take().filter(|late| !late.work.is_empty()) else {
            return out.raw(&early.bytes);
        };
        let (handle, gate, is_wanted) =
            (self.client.handle.clone(), self.gate, self.client.replies == Replies::On);
        self.client.parked = Some(Parked::OnServer);
        self.runner.blocking_jobs.push(Box::new(move |engine| {
            let (mut whole, mut copied) = (Reply::new(early.protocol), 0);
            for (work, command, offset) in late.work {
                whole.raw(&early.bytes[std::mem::replace(&mut copied, offset)..offset]);
                match perform(engine, work) {
                    Ok(()) => whole.ok(),
                    Err(error) => {
                        whole.error(error.text());
                        engine.cores[handle.core].messages.push(CoreMessage::CountFailure(command, error));
                    }
                }
            }
            whole.raw(&early.bytes[copied..]);
            handle.deliver(if is_wanted { &whole.bytes } else { &[] }, gate, true);
        }));
    }
}
