//! The engine without sockets or a disk, and the sections that all cores share: what bounds a large machine.
//!
//! `cargo bench --bench engine [-- THREADS...]`; the default is 1 and 2.

mod requests;
mod sections;

use std::sync::Arc;
use std::time::Duration;

use holdfast::internals::config::Config;
use holdfast::internals::engine::{Clock, Engine};
use holdfast::internals::runtime::files::RealFiles;

const ROUNDS: usize = 5;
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
    holdfast::internals::server::new_engine(config, Clock::system(), Arc::new(RealFiles::default()), 1)
}

/// Prints a rate for each number of threads: the median of interleaved rounds, and half their range.
fn row(title: &str, widths: &[usize], mut measure: impl FnMut(usize) -> f64) {
    let mut rates = vec![Vec::new(); widths.len()];
    for _ in 0..ROUNDS {
        widths.iter().zip(&mut rates).for_each(|(&threads, rates)| rates.push(measure(threads)));
    }
    print!("{title:<52}");
    for mut rates in rates {
        rates.sort_by(f64::total_cmp);
        let median = rates[ROUNDS / 2];
        print!("{:>9.2} ±{:>2.0}%", median / 1e6, 50.0 * (rates[ROUNDS - 1] - rates[0]) / median);
    }
    println!();
}

fn main() {
    let given: Vec<usize> = std::env::args().filter_map(|word| word.parse().ok()).collect();
    let widths = if given.is_empty() { vec![1, 2] } else { given };
    let heading = |title: &str| {
        println!(
            "\n{title:<52}{}",
            widths.iter().map(|count| format!("{count:>6} threads")).collect::<String>()
        );
    };
    heading("Millions of requests a second");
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
        row(&title, &widths, |threads| requests::per_second(threads, pipeline, &settings));
    }
    heading("Millions of passes a second, by all threads");
    row("latch and quick ticket", &widths, |threads| sections::tickets(threads, false));
    row("latch and numbered ticket", &widths, |threads| sections::tickets(threads, true));
    row("watermark over 64 floors", &widths, sections::watermarks);
    row("shared count of memory", &widths, sections::memory_reports);
}
