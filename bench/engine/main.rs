//! The engine without sockets or a disk, and the sections that all cores share: what bounds a large machine.
//!
//! `cargo bench --bench engine [-- THREADS...]`; the default is 1 and 2.

mod requests;
mod sections;

use std::sync::Arc;
use std::time::Duration;

use holdfast::internals::config::Config;
use holdfast::internals::order::Engine;
use holdfast::internals::runtime::files::RealFiles;
use holdfast::internals::time::Clock;
use holdfast::internals::worker::new_engine;

const ROUNDS: usize = 5;
const MILLION: f64 = 1e6;
/// Counts, unlike rates, mean something with more threads than cores.
const MANY_THREADS: usize = 16;
const RUN: Duration = Duration::from_millis(400);
/// No write of the log may reach a real file.
const FIXED_SETTINGS: [(&str, &str); 3] =
    [("save", ""), ("auto-aof-rewrite-percentage", "0"), ("aof-inline-write-bytes", "0")];

fn engine(threads: usize, settings: &[(&str, &str)]) -> Arc<Engine> {
    let mut config = Config::default();
    for (name, value) in FIXED_SETTINGS.iter().chain(settings) {
        config.set(name, value).expect("a valid setting");
    }
    config.shards = threads;
    new_engine(config, Clock::system(), Arc::new(RealFiles::default()), 1)
}

/// Prints a figure for each number of threads: the median of interleaved rounds, and half their range.
fn row(title: &str, widths: &[usize], mut measure: impl FnMut(usize) -> f64) {
    let mut rates = vec![Vec::new(); widths.len()];
    for _ in 0..ROUNDS {
        widths.iter().zip(&mut rates).for_each(|(&threads, rates)| rates.push(measure(threads)));
    }
    print!("{title:<52}");
    for mut rates in rates {
        rates.sort_by(f64::total_cmp);
        let median = rates[ROUNDS / 2];
        print!("{:>9.2} ±{:>2.0}%", median, 50.0 * (rates[ROUNDS - 1] - rates[0]) / median);
    }
    println!();
}

fn heading(title: &str, widths: &[usize]) {
    println!("\n{title:<52}{}", widths.iter().map(|count| format!("{count:>6} threads")).collect::<String>());
}

fn main() {
    let given: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    let widths = if given.is_empty() { vec![1, 2] } else { given };
    heading("Millions of requests a second", &widths);
    for (pipeline, log, routing) in [
        (1, "no", "auto"),
        (1, "yes", "auto"),
        (1, "yes", "post"),
        (32, "no", "auto"),
        (32, "no", "borrow"),
        (32, "yes", "auto"),
    ] {
        let settings = [("appendonly", log), ("cross-shard-routing", routing)];
        let title = format!("pipeline {pipeline}, appendonly {log}, routing {routing}");
        row(&title, &widths, |threads| requests::run(threads, pipeline, &settings).per_second / MILLION);
    }
    heading("Millions of passes a second, by all threads", &widths);
    row("empty transaction", &widths, |threads| sections::tickets(threads, false) / MILLION);
    row("empty transaction, numbered", &widths, |threads| sections::tickets(threads, true) / MILLION);
    row("watermark update, 64 cores", &widths, |threads| sections::watermarks(threads) / MILLION);
    row("shared count of memory", &widths, |threads| sections::memory_reports(threads) / MILLION);
    let widths = [&widths[..], &[MANY_THREADS]].concat();
    heading("Requests for each numbered ticket", &widths);
    for pipeline in [1, 32] {
        let count = |threads| requests::run(threads, pipeline, &[("appendonly", "yes")]).per_numbered_ticket;
        row(&format!("pipeline {pipeline}, appendonly yes"), &widths, count);
    }
}
