//! The way in for this project's own tests, fuzzers and benchmarks. Any release may change any of it.

macro_rules! expose {
    ($($module:ident),*) => {$(
        pub mod $module {
            pub use crate::$module::*;
        }
    )*};
}

expose!(
    client,
    command,
    config,
    connection,
    durability,
    order,
    persist,
    replication,
    request,
    resp,
    runtime,
    script,
    status,
    store,
    time,
    usage,
    worker
);
