//! The payloads of `DUMP` and `FUNCTION DUMP`.
//!
//! ```text
//! payload  body, u16 version, u64 checksum of all before it
//! body     type, value, [active times]        or (function opcode, source)*
//! ```
//! Servers stop reading at the end of the value. A stream uses that to carry its consumers' active times,
//! one i64 each, without the newer type that Redis 7.0 would refuse.

use super::checksum::Checksum;
use super::encoder::Encoder;
use super::error::{Parsed, Problem};
use super::format::{self, opcode};
use super::read_value::ValueReader;
use super::sink::put_time;
use super::source::Source;
use crate::store::value::stream::{Consumer, Name, Stream};
use crate::store::value::{Limits, Text, Value, ValueRef};

#[derive(Debug, thiserror::Error)]
pub enum PayloadError {
    #[error("the payload's version or checksum is wrong")]
    Footer,
    #[error(transparent)]
    Body(#[from] Problem),
}

pub fn dump(value: ValueRef<'_>, compress: bool) -> Vec<u8> {
    let (mut encoder, mut out) = (Encoder::new(compress), Vec::new());
    encoder.kind(&mut out, value);
    encoder.value(&mut out, value);
    if let ValueRef::Value(Value::Stream(stream)) = value
        && consumers(stream).any(|(_, (_, consumer))| consumer.active_time != Some(consumer.seen_time))
    {
        consumers(stream)
            .for_each(|(_, (_, consumer))| put_time(&mut out, consumer.active_time.unwrap_or(-1)));
    }
    seal(out, encoder.version())
}

/// Decodes what [`dump`] or any supported server made. A string of any length comes back as [`Value::Text`].
pub fn restore(payload: &[u8], limits: Limits) -> Result<Value, PayloadError> {
    let (body, version) = unseal(payload)?;
    let (mut source, mut values) = (Source::new(body), ValueReader::new(version, limits));
    let kind = source.byte()?;
    values.admit(kind)?;
    let mut value = values.read(&mut source, kind)?.unwrap_or_else(|| Text::from(&values.string[..]).into());
    if let Value::Stream(stream) = &mut value {
        restore_active_times(stream, &body[source.offset() as usize..]);
    }
    if value.is_empty() { Err(Problem::Damaged("a collection is empty").into()) } else { Ok(value) }
}

/// The payload for function libraries, given their sources.
pub fn dump_functions<'a>(sources: impl IntoIterator<Item = &'a [u8]>, compress: bool) -> Vec<u8> {
    let (mut encoder, mut out) = (Encoder::new(compress), Vec::new());
    sources.into_iter().for_each(|source| encoder.function(&mut out, source));
    seal(out, encoder.version())
}

/// The sources of the function libraries in a payload.
pub fn restore_functions(payload: &[u8]) -> Result<Vec<Vec<u8>>, PayloadError> {
    let (body, _) = unseal(payload)?;
    let (mut source, mut libraries) = (Source::new(body), Vec::new());
    while source.offset() < body.len() as u64 {
        libraries.push(function(&mut source)?);
    }
    Ok(libraries)
}

fn function(source: &mut Source<&[u8]>) -> Parsed<Vec<u8>> {
    let mut library = Vec::new();
    match source.byte()? {
        opcode::FUNCTION => source.string(&mut library).map(|()| library),
        other => Err(Problem::UnknownType(other)),
    }
}

fn seal(mut body: Vec<u8>, version: u16) -> Vec<u8> {
    body.extend_from_slice(&version.to_le_bytes());
    body.extend_from_slice(&Checksum::of(&body).value().to_le_bytes());
    body
}

fn unseal(payload: &[u8]) -> Result<(&[u8], u16), PayloadError> {
    let (covered, checksum) = payload.split_last_chunk().ok_or(PayloadError::Footer)?;
    let (body, version) = covered.split_last_chunk().ok_or(PayloadError::Footer)?;
    let version = u16::from_le_bytes(*version);
    let is_sound =
        format::is_readable(version) && Checksum::of(covered).value() == u64::from_le_bytes(*checksum);
    if is_sound { Ok((body, version)) } else { Err(PayloadError::Footer) }
}

/// Every consumer, with the name of its group.
fn consumers(stream: &Stream) -> impl Iterator<Item = (&Name, &(Name, Consumer))> {
    stream
        .groups
        .iter()
        .flat_map(|(name, group)| group.consumers().iter().map(move |consumer| (name, consumer)))
}

fn restore_active_times(stream: &mut Stream, trailer: &[u8]) {
    let names: Vec<_> =
        consumers(stream).map(|(group, (consumer, _))| (group.clone(), consumer.clone())).collect();
    if trailer.len() != names.len() * size_of::<i64>() {
        return;
    }
    for ((group, consumer), time) in names.iter().zip(trailer.as_chunks().0) {
        if let Some(consumer) = stream.group_mut(group).and_then(|group| group.consumer_mut(consumer)) {
            consumer.active_time = Some(i64::from_le_bytes(*time)).filter(|&time| time != -1);
        }
    }
}
