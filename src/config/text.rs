//! From the bytes of a configuration file to its lines.

/// Returns the file as UTF-8, or as it is if it is in some single-byte code page, less any byte-order mark.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let (text, unit): (_, fn([u8; 2]) -> u16) = match bytes {
        [0xEF, 0xBB, 0xBF, text @ ..] => return Ok(text.to_vec()),
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err("the file is UTF-32; save it as UTF-8");
        }
        [0xFF, 0xFE, text @ ..] => (text, u16::from_le_bytes),
        [0xFE, 0xFF, text @ ..] => (text, u16::from_be_bytes),
        // Without a mark, UTF-16 shows in the zero half of the first character, which is ASCII.
        [1..=0x7F, 0, ..] => (bytes, u16::from_le_bytes),
        [0, 1..=0x7F, ..] => (bytes, u16::from_be_bytes),
        _ => return Ok(bytes.to_vec()),
    };
    let (units, rest) = text.as_chunks::<2>();
    match char::decode_utf16(units.iter().copied().map(unit)).collect::<Result<String, _>>() {
        Ok(text) if rest.is_empty() => Ok(text.into_bytes()),
        _ => Err("the file starts as UTF-16 but does not go on so; save it as UTF-8"),
    }
}

/// Splits text at LF, CRLF or a lone CR.
pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(|&byte| byte == b'\n')
        .flat_map(|line| line.strip_suffix(b"\r").unwrap_or(line).split(|&byte| byte == b'\r'))
}
