//! How each kind of value is read from text and printed. The reasons for refusal are those of Redis.

use std::fmt::Display;
use std::path::PathBuf;

/// The text form of settings whose values have type `T`.
pub(super) trait Kind<T> {
    /// Reads `text`. Kinds that change only part of a value start from `current`.
    fn parse(&self, text: &str, current: &T) -> Result<T, String>;
    fn show(&self, value: &T) -> String;
    /// The form of the value, for `--help`. A value may have several words if its hint does.
    fn hint(&self) -> String;
}

pub(super) struct YesNo;

impl Kind<bool> for YesNo {
    fn parse(&self, text: &str, _: &bool) -> Result<bool, String> {
        match text.to_ascii_lowercase().as_str() {
            "yes" => Ok(true),
            "no" => Ok(false),
            _ => Err("argument must be 'yes' or 'no'".to_owned()),
        }
    }

    fn show(&self, value: &bool) -> String {
        if *value { "yes" } else { "no" }.to_owned()
    }

    fn hint(&self) -> String {
        "yes|no".to_owned()
    }
}

fn within<T: TryFrom<i128>>(value: i128, min: i128, max: i128) -> Result<T, String> {
    T::try_from(value)
        .ok()
        .filter(|_| (min..=max).contains(&value))
        .ok_or_else(|| format!("argument must be between {min} and {max} inclusive"))
}

fn integer(text: &str) -> Result<i128, String> {
    text.parse::<i64>().map(i128::from).map_err(|_| "argument couldn't be parsed into an integer".to_owned())
}

/// An integer between two inclusive bounds.
pub(super) struct Integer(pub i128, pub i128);

impl<T: TryFrom<i128> + Display> Kind<T> for Integer {
    fn parse(&self, text: &str, _: &T) -> Result<T, String> {
        within(integer(text)?, self.0, self.1)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn hint(&self) -> String {
        "number".to_owned()
    }
}

/// `hz`: Redis accepts any count and moves it into 1 to 500.
pub(super) struct Frequency;

impl Kind<u32> for Frequency {
    fn parse(&self, text: &str, _: &u32) -> Result<u32, String> {
        Ok(within::<u32>(integer(text)?, 0, i32::MAX.into())?.clamp(1, 500))
    }

    fn show(&self, value: &u32) -> String {
        value.to_string()
    }

    fn hint(&self) -> String {
        "1..500".to_owned()
    }
}

/// Reads a size such as `64mb`: `k`, `m` and `g` are powers of 1000, and `kb`, `mb` and `gb` of 1024.
pub(super) fn byte_count(text: &str) -> Option<u64> {
    let (digits, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit()).unwrap_or(text.len()));
    let scale: u64 = match unit.to_ascii_lowercase().as_str() {
        "" | "b" => 1,
        "k" => 1_000,
        "kb" => 1 << 10,
        "m" => 1_000_000,
        "mb" => 1 << 20,
        "g" => 1_000_000_000,
        "gb" => 1 << 30,
        _ => return None,
    };
    digits.parse::<u64>().ok()?.checked_mul(scale)
}

/// A size in bytes between two inclusive bounds.
pub(super) struct Size(pub i128, pub i128);

impl<T: TryFrom<i128> + Display> Kind<T> for Size {
    fn parse(&self, text: &str, _: &T) -> Result<T, String> {
        within(byte_count(text).ok_or("argument must be a memory value")?.into(), self.0, self.1)
    }

    fn show(&self, value: &T) -> String {
        value.to_string()
    }

    fn hint(&self) -> String {
        "bytes".to_owned()
    }
}

/// File permissions, in octal.
pub(super) struct Mode;

impl Kind<u32> for Mode {
    fn parse(&self, text: &str, _: &u32) -> Result<u32, String> {
        match u32::from_str_radix(text, 8) {
            Ok(mode @ 0..=0o777) => Ok(mode),
            Ok(_) => Err("argument must be between 0 and 777 inclusive".to_owned()),
            Err(_) => Err("argument couldn't be parsed as an octal number".to_owned()),
        }
    }

    fn show(&self, value: &u32) -> String {
        format!("{value:o}")
    }

    fn hint(&self) -> String {
        "octal".to_owned()
    }
}

/// Text or a path that is absent when empty. The field is its hint.
pub(super) struct Optional(pub &'static str);

impl<T: From<String> + AsRef<std::ffi::OsStr>> Kind<Option<T>> for Optional {
    fn parse(&self, text: &str, _: &Option<T>) -> Result<Option<T>, String> {
        Ok((!text.is_empty()).then(|| text.to_owned().into()))
    }

    fn show(&self, value: &Option<T>) -> String {
        value.as_ref().map_or_else(String::new, |text| text.as_ref().to_string_lossy().into_owned())
    }

    fn hint(&self) -> String {
        self.0.to_owned()
    }
}

/// A host that clients are told of, absent when empty. It must stay one field of `CLUSTER NODES`.
pub(super) enum Host {
    Name,
    /// Deployments give a name here too.
    Address,
}

impl Kind<Option<String>> for Host {
    fn parse(&self, text: &str, _: &Option<String>) -> Result<Option<String>, String> {
        let (punctuation, complaint) = match self {
            Self::Name => ("-.", "Hostnames may only contain alphanumeric characters, hyphens or dots"),
            Self::Address => ("-._:%", "argument must be an IP address or a host name"),
        };
        if text.len() >= 256 {
            Err("Hostnames must be less than 256 characters".to_owned())
        } else if text.chars().all(|it| it.is_ascii_alphanumeric() || punctuation.contains(it)) {
            Ok((!text.is_empty()).then(|| text.to_owned()))
        } else {
            Err(complaint.to_owned())
        }
    }

    fn show(&self, value: &Option<String>) -> String {
        value.clone().unwrap_or_default()
    }

    fn hint(&self) -> String {
        "host".to_owned()
    }
}

/// The name of an entry of `dir`. The field is the setting's name, which Redis's reasons repeat.
pub(super) struct FileName(pub &'static str);

impl Kind<String> for FileName {
    fn parse(&self, text: &str, _: &String) -> Result<String, String> {
        if text.is_empty() {
            Err(format!("{} can't be empty", self.0))
        } else if text.contains(['/', '\\', '\0']) || text == "." || text == ".." {
            Err(format!("{} can't be a path, just a filename", self.0))
        } else {
            Ok(text.to_owned())
        }
    }

    fn show(&self, value: &String) -> String {
        value.clone()
    }

    fn hint(&self) -> String {
        "name".to_owned()
    }
}

/// An existing directory, made absolute. A relative one starts from the current value, as `cd` does.
pub(super) struct Directory;

impl Kind<PathBuf> for Directory {
    fn parse(&self, text: &str, current: &PathBuf) -> Result<PathBuf, String> {
        match current.join(text).canonicalize() {
            Ok(_) if text.is_empty() => Err("No such file or directory".to_owned()),
            Ok(path) if path.is_dir() => Ok(path),
            Ok(_) => Err("Not a directory".to_owned()),
            Err(error) => Err(system_reason(&error)),
        }
    }

    fn show(&self, value: &PathBuf) -> String {
        value.display().to_string()
    }

    fn hint(&self) -> String {
        "path".to_owned()
    }
}

/// The system's words for an error, without the number that Rust appends.
pub fn system_reason(error: &std::io::Error) -> String {
    let text = error.to_string();
    text.split_once(" (os error").map_or(text.as_str(), |(reason, _)| reason).to_owned()
}

/// An enum whose variants are spelled as words.
pub(super) trait Named: Copy + 'static {
    const ALL: &[Self];
    fn word(self) -> &'static str;
}

pub(super) struct OneOf;

fn words_of<T: Named>(separator: &str) -> String {
    T::ALL.iter().map(|choice| choice.word()).collect::<Vec<_>>().join(separator)
}

impl<T: Named> Kind<T> for OneOf {
    fn parse(&self, text: &str, _: &T) -> Result<T, String> {
        let found = T::ALL.iter().copied().find(|choice| choice.word().eq_ignore_ascii_case(text));
        found.ok_or_else(|| format!("argument(s) must be one of the following: {}", words_of::<T>(", ")))
    }

    fn show(&self, value: &T) -> String {
        value.word().to_owned()
    }

    fn hint(&self) -> String {
        words_of::<T>("|")
    }
}
