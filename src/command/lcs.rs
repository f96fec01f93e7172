//! `LCS`: the longest common subsequence of two strings.

use super::prelude::*;

pub const COMMANDS: &[Row] = &[Row::new("lcs", -3, lcs, "readonly", &[Keys::Range(1, 2, 1, Access::READ)])
    .doc("7.0.0", "Finds the longest common subsequence of two strings.")];

/// A stretch that both strings share: where it starts in each, and its length.
struct Stretch {
    starts: [usize; 2],
    len: usize,
}

fn lcs(ctx: &mut Ctx<'_>, args: Args<'_>, out: &mut Reply) -> Outcome {
    let mut strings = [Vec::new(), Vec::new()];
    for (string, key) in strings.iter_mut().zip(args.from(1)) {
        let found = ctx.read_string(key);
        let found =
            found.map_err(|_| CommandError::Message("The specified keys must contain string values"))?;
        *string = found.map_or_else(Vec::new, |found| found.to_cow().into_owned());
    }
    let (mut indexes, mut length, mut with_lengths, mut shortest, mut at) = (false, false, false, 0, 3);
    while at < args.len() {
        match &args[at].to_ascii_uppercase()[..] {
            b"IDX" => indexes = true,
            b"LEN" => length = true,
            b"WITHMATCHLEN" => with_lengths = true,
            b"MINMATCHLEN" => (shortest, at) = (args.integer(at + 1)?.max(0) as usize, at + 1),
            _ => return Err(CommandError::Syntax),
        }
        at += 1;
    }
    if indexes && length {
        return Err(CommandError::Message("If you want both the length and indexes, please just use IDX."));
    }
    let [first, second] = &strings;
    if (first.len() + 1).saturating_mul(second.len() + 1) > ctx.config().proto_max_bulk_len / 4 {
        return Err(CommandError::Message(
            "Insufficient memory, transient memory for LCS exceeds proto-max-bulk-len",
        ));
    }
    let mut stretches = common_stretches(first, second);
    let total = stretches.iter().map(|stretch| stretch.len).sum();
    if length {
        out.count(total);
    } else if !indexes {
        let parts = stretches.iter().rev().flat_map(|stretch| &first[stretch.starts[0]..][..stretch.len]);
        out.bulk(parts.copied().collect::<Vec<u8>>());
    } else {
        stretches.retain(|stretch| stretch.len >= shortest);
        out.map(2);
        out.field("matches").array(stretches.len());
        for Stretch { starts, len } in stretches {
            out.array(2 + usize::from(with_lengths));
            for start in starts {
                out.array(2);
                out.count(start);
                out.count(start + len - 1);
            }
            if with_lengths {
                out.count(len);
            }
        }
        out.field("len").count(total);
    }
    Ok(())
}

/// From the ends of the strings towards their starts.
fn common_stretches(first: &[u8], second: &[u8]) -> Vec<Stretch> {
    let width = second.len() + 1;
    let mut lengths = vec![0u32; (first.len() + 1) * width];
    for (row, left) in first.iter().enumerate() {
        for (column, right) in second.iter().enumerate() {
            let cell = (row + 1) * width + column + 1;
            lengths[cell] = if left == right {
                lengths[cell - width - 1] + 1
            } else {
                lengths[cell - width].max(lengths[cell - 1])
            };
        }
    }
    let (mut stretches, mut row, mut column) = (Vec::<Stretch>::new(), first.len(), second.len());
    while row > 0 && column > 0 {
        if first[row - 1] == second[column - 1] {
            let continued = stretches.pop_if(|last| last.starts == [row, column]).map_or(0, |last| last.len);
            (row, column) = (row - 1, column - 1);
            stretches.push(Stretch { starts: [row, column], len: continued + 1 });
        } else if lengths[(row - 1) * width + column] > lengths[row * width + column - 1] {
            row -= 1;
        } else {
            column -= 1;
        }
    }
    stretches
}
