//! Runs the standard clients and load generators.

use std::env;
use std::process::Command;

/// Returns all that the command printed, in which there must be no complaint.
#[track_caller]
pub fn run_cleanly(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {command:?}: {error}"));
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let complaints = ["error", "ERR", "Error", "WARNING"];
    let complains = complaints.iter().any(|word| text.replace("errors: 0", "").contains(word));
    assert!(output.status.success() && !complains, "{command:?}:\n{text}");
    text
}

pub fn against(port: u16, program: &str, arguments: &str) -> Command {
    let mut command = Command::new(program);
    // Each of these tools connects to loopback by default, and takes the port this way.
    command.args(["-p", &port.to_string()]).args(arguments.split(' '));
    command
}

/// The name of `memtier_benchmark`.
pub fn memtier() -> String {
    env::var("HOLDFAST_MEMTIER").unwrap_or_else(|_| "memtier_benchmark".to_owned())
}
