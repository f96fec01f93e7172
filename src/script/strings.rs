//! Makes Lua's strings, in place of Lua's own routine; `build.rs` has the linker redirect the calls.
//!
//! Lua keeps one copy of each string, and 5.1 finds it by a hash of at most 32 of its bytes. Job payloads that
//! differ only in an id then collide, and a script that holds many takes quadratic time. Redis patches its copy
//! of Lua to hash every byte. This does the same, and leaves the sources as they are published.
//!
//! The structures are the leading fields of Lua 5.1.5's, the last release of 5.1.
#![allow(unsafe_code)]

use std::ffi::{c_int, c_void};
use std::{ptr, slice};

use mlua::ffi::LUA_TSTRING;

/// Up to this length the hash is Redis's, so that tables iterate, and `cjson` writes their keys, in the same order.
const ORDERED_BYTES_MAX: usize = 128;
/// Longer strings are payloads rather than keys, and get a hash that takes many bytes at a step.
const PAYLOAD_HASHER: ahash::RandomState = ahash::RandomState::with_seeds(1, 2, 3, 4);
/// The collector's two marks for "not reached". They trade meanings, new and dead, in each cycle.
const WHITES: u8 = 0b11;

#[repr(C)]
struct Thread {
    _next: *mut c_void,
    _type_marks_status: [u8; 3],
    _top_and_base: [*mut c_void; 2],
    shared: *mut Shared,
}

#[repr(C)]
struct Shared {
    buckets: *mut *mut Header,
    string_count: u32,
    /// A power of two.
    bucket_count: c_int,
    _allocator: [*mut c_void; 2],
    current_white: u8,
}

/// The bytes follow it, and then a zero.
#[repr(C)]
struct Header {
    next: *mut Header,
    kind: u8,
    marks: u8,
    keyword: u8,
    hash: u32,
    len: usize,
}

unsafe extern "C" {
    fn luaM_realloc_(thread: *mut Thread, block: *mut c_void, old: usize, new: usize) -> *mut Header;
    fn luaS_resize(thread: *mut Thread, bucket_count: c_int);
}

fn hash_of(bytes: &[u8]) -> u32 {
    if bytes.len() > ORDERED_BYTES_MAX {
        return PAYLOAD_HASHER.hash_one(bytes) as u32;
    }
    let mix = |hash: u32, &byte: &u8| hash ^ (hash << 5).wrapping_add(hash >> 2).wrapping_add(byte.into());
    bytes.iter().rev().fold(bytes.len() as u32, mix)
}

#[unsafe(export_name = "__wrap_luaS_newlstr")]
unsafe extern "C" fn intern(thread: *mut Thread, start: *const u8, len: usize) -> *mut Header {
    // SAFETY: Lua passes a live thread and `len` readable bytes. Each bucket is a list of strings. The two
    // calls back into Lua only allocate, which neither collects nor, with our allocator, raises.
    unsafe {
        let bytes = if len == 0 { &[] } else { slice::from_raw_parts(start, len) };
        let (shared, hash) = ((*thread).shared, hash_of(bytes));
        let (white, bucket_count) = ((*shared).current_white & WHITES, (*shared).bucket_count);
        let bucket = (*shared).buckets.add(hash as usize & (bucket_count as usize - 1));

        let mut known = *bucket;
        while !known.is_null() {
            if (*known).hash == hash
                && slice::from_raw_parts(known.add(1).cast::<u8>(), (*known).len) == bytes
            {
                // One that was found dead, but is not yet freed, lives again.
                if (*known).marks & WHITES & !white != 0 {
                    (*known).marks ^= WHITES;
                }
                return known;
            }
            known = (*known).next;
        }

        let fresh = luaM_realloc_(thread, ptr::null_mut(), 0, size_of::<Header>() + len + 1);
        fresh.write(Header { next: *bucket, kind: LUA_TSTRING as u8, marks: white, keyword: 0, hash, len });
        let text = fresh.add(1).cast::<u8>();
        text.copy_from_nonoverlapping(bytes.as_ptr(), len);
        text.add(len).write(0);
        *bucket = fresh;
        (*shared).string_count += 1;
        if (*shared).string_count > bucket_count as u32
            && let Some(doubled) = bucket_count.checked_mul(2)
        {
            luaS_resize(thread, doubled);
        }
        fresh
    }
}

#[cfg(test)]
mod tests {
    use super::super::lua::State;
    use super::*;

    #[test]
    fn lua_makes_its_strings_here() {
        let state = State::new();
        for len in [0, 5, 40, 500] {
            state.lua().push_string(vec![b'x'; len]);
            let bytes = state.lua().text(-1).unwrap();
            // SAFETY: a string's header lies just before its bytes, and the string is on the stack.
            let header = unsafe { bytes.as_ptr().cast::<Header>().sub(1).read() };
            assert_eq!((header.len, header.hash), (len, hash_of(&bytes)));
        }
    }

    #[test]
    fn strings_stay_unique_while_the_collector_runs() {
        let state = State::new();
        let script = b"local kept, padding = {}, ('x'):rep(150)
            for i = 1, 50000 do
                local n = i * 7919 % 997
                local text = n .. padding:sub(n % 150)
                assert(kept[n] == nil or kept[n] == text)
                kept[n] = i % 3 == 0 and text or nil
                assert(tonumber(text:match('%d+')) == n)
            end";
        assert!(
            state.lua().compile(script, c"test").and_then(|()| state.lua().call(0, Some(0), None)).is_ok()
        );
    }
}
