//! Has the linker send Lua's calls for new strings to `src/script/strings.rs`, which says why.

fn main() {
    println!("cargo::rustc-link-arg=-Wl,--wrap=luaS_newlstr");
    println!("cargo::rerun-if-changed=build.rs");
}
