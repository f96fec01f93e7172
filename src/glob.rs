//! Redis's glob patterns: `*`, `?`, `[a-z]`, `[^a]` and `\` escapes, over bytes.

/// Redis matches nothing with a pattern that needs more runs of stars than this.
const STARS_MAX: usize = 1000;

/// Takes at most pattern length × text length steps, whatever the pattern.
pub fn matches(pattern: &[u8], text: &[u8], ignore_case: bool) -> bool {
    let fold = |byte: u8| if ignore_case { byte.to_ascii_lowercase() } else { byte };
    let (mut pattern, mut text) = (pattern, text);
    // Only the latest star needs another try: it can absorb whatever an earlier one could.
    let (mut latest_star, mut stars) = (None, 0);
    while let [byte, text_rest @ ..] = text {
        if let [b'*', pattern_rest @ ..] = pattern {
            if pattern_rest.is_empty() {
                return true;
            }
            stars += usize::from(pattern_rest[0] != b'*');
            if stars > STARS_MAX {
                return false;
            }
            pattern = pattern_rest;
            latest_star = Some((pattern, text));
        } else if let Some(pattern_rest) = match_one(pattern, fold(*byte), fold) {
            (pattern, text) = (pattern_rest, text_rest);
        } else if let Some((after_star, [_, later @ ..])) = latest_star {
            (pattern, text) = (after_star, later);
            latest_star = Some((pattern, text));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first element accepts `byte`.
fn match_one(pattern: &[u8], byte: u8, fold: impl Fn(u8) -> u8) -> Option<&[u8]> {
    let (negated, mut class) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => return Some(rest),
        [b'[', b'^', class @ ..] => (true, class),
        [b'[', class @ ..] => (false, class),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => {
            return (fold(*literal) == byte).then_some(rest);
        }
    };
    let mut found = false;
    loop {
        let (low, high, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (found != negated).then_some(rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        found |= (fold(*low)..=fold(*high)).contains(&byte);
        class = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_match_as_in_redis() {
        for (pattern, text, expected) in [
            ("*", "", true),
            ("h?llo", "hello", true),
            ("h*l*o", "heelllo", true),
            ("h*lo", "hellox", false),
            ("h[^e]llo", "hello", false),
            ("h[z-a]llo", "hello", true),
            ("a\\*", "a*", true),
            ("a\\*", "ab", false),
            ("a[bc", "ac", true),
            ("A", "a", false),
        ] {
            assert_eq!(matches(pattern.as_bytes(), text.as_bytes(), false), expected, "{pattern} on {text}");
        }
        assert!(matches(b"MAX*", b"maxmemory", true));
        assert!(!matches(&[b"a*".repeat(50), b"b".to_vec()].concat(), &[b'a'; 500], false));
    }
}
