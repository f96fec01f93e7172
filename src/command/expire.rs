//! The deadlines of keys.

use super::prelude::*;

#[rustfmt::skip]
pub const COMMANDS: &[Row] = &[
    Row::new("expire", -3, with!(expire, TimeUnit::Seconds), "write fast", Keys::WRITE).doc("1.0.0", "Makes a key expire in some seconds."),
    Row::new("pexpire", -3, with!(expire, TimeUnit::Millis), "write fast", Keys::WRITE).doc("2.6.0", "Makes a key expire in some milliseconds."),
    Row::new("expireat", -3, with!(expire, TimeUnit::UnixSeconds), "write fast", Keys::WRITE).doc("1.2.0", "Makes a key expire at a Unix second."),
    Row::new("pexpireat", -3, with!(expire, TimeUnit::UnixMillis), "write fast", Keys::WRITE).doc("2.6.0", "Makes a key expire at a Unix millisecond."),
    Row::new("ttl", 2, with!(ttl, TimeUnit::Seconds), "readonly fast", Keys::READ).doc("1.0.0", "Gives the seconds that a key has left."),
    Row::new("pttl", 2, with!(ttl, TimeUnit::Millis), "readonly fast", Keys::READ).doc("2.6.0", "Gives the milliseconds that a key has left."),
    Row::new("expiretime", 2, with!(ttl, TimeUnit::UnixSeconds), "readonly fast", Keys::READ).doc("7.0.0", "Gives the Unix second at which a key expires."),
    Row::new("pexpiretime", 2, with!(ttl, TimeUnit::UnixMillis), "readonly fast", Keys::READ).doc("7.0.0", "Gives the Unix millisecond at which a key expires."),
    Row::new("persist", 2, persist, "write fast", Keys::WRITE).doc("2.2.0", "Stops a key from expiring."),
];

/// The four ways to say when.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum TimeUnit {
    Seconds,
    Millis,
    UnixSeconds,
    UnixMillis,
}

impl TimeUnit {
    pub const KEYWORDS: [(&str, Self); 4] = [
        ("EX", Self::Seconds),
        ("PX", Self::Millis),
        ("EXAT", Self::UnixSeconds),
        ("PXAT", Self::UnixMillis),
    ];

    /// Milliseconds per unit, and the Unix millisecond that counts as zero.
    pub fn scale_and_origin(self, now: i64) -> (i64, i64) {
        match self {
            Self::Seconds => (1000, now),
            Self::Millis => (1, now),
            Self::UnixSeconds => (1000, 0),
            Self::UnixMillis => (1, 0),
        }
    }

    /// Unix milliseconds, or `None` on overflow.
    pub fn deadline(self, time: i64, now: i64) -> Option<i64> {
        let (scale, origin) = self.scale_and_origin(now);
        time.checked_mul(scale)?.checked_add(origin)
    }
}

/// Gives an existing key a deadline, or deletes it if that has passed.
pub fn apply_deadline(ctx: &mut Ctx<'_>, key: &[u8], deadline: i64) {
    if ctx.is_past(deadline) {
        ctx.delete(key);
        ctx.changed(key, Event::DEL, 1);
        ctx.log_as(&[b"DEL", key]);
    } else {
        ctx.set_deadline(key, Some(deadline));
        ctx.changed(key, Event::generic("expire"), 1);
        ctx.log_as(&[b"PEXPIREAT", key, itoa::Buffer::new().format(deadline).as_bytes()]);
    }
}

/// Returns whether the key had a deadline.
pub fn remove_deadline(ctx: &mut Ctx<'_>, key: &[u8]) -> bool {
    let had_one = ctx.lookup_for_write(key).is_some_and(|entry| entry.is_volatile());
    if had_one {
        ctx.set_deadline(key, None);
        ctx.changed(key, Event::generic("persist"), 1);
        ctx.log_as(&[b"PERSIST", key]);
    }
    had_one
}

fn expire(ctx: &mut Ctx<'_>, args: Args<'_>, unit: TimeUnit, out: &mut Reply) -> Outcome {
    let unknown = |word: &[u8]| CommandError::quoting(&[b"Unsupported option ", word]);
    let [if_none, if_some, if_later, if_sooner] =
        args.switches(3, ["NX", "XX", "GT", "LT"]).map_err(unknown)?;
    if if_none && (if_some || if_later || if_sooner) {
        return Err(CommandError::Message("NX and XX, GT or LT options at the same time are not compatible"));
    }
    if if_later && if_sooner {
        return Err(CommandError::Message("GT and LT options at the same time are not compatible"));
    }
    let deadline = unit.deadline(args.integer(2)?, ctx.now());
    let deadline = deadline.ok_or_else(|| CommandError::bad_expiry(ctx.command().name))?;
    let applies = ctx.lookup_for_write(args[1]).is_some_and(|entry| match entry.deadline() {
        None => !if_some && !if_later,
        Some(current) => !if_none && (!if_later || deadline > current) && (!if_sooner || deadline < current),
    });
    if applies {
        apply_deadline(ctx, args[1], deadline);
    }
    out.flag(applies);
    Ok(())
}

fn ttl(ctx: &mut Ctx<'_>, args: Args<'_>, unit: TimeUnit, out: &mut Reply) -> Outcome {
    let (scale, origin) = unit.scale_and_origin(ctx.now());
    out.integer(match ctx.lookup_metadata(args[1]).map(|entry| entry.deadline()) {
        None => -2,
        Some(None) => -1,
        Some(Some(deadline)) => deadline.saturating_sub(origin).max(0).saturating_add(scale / 2) / scale,
    });
    Ok(())
}

fn persist(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    out.flag(remove_deadline(ctx, args[1]));
    Ok(())
}
