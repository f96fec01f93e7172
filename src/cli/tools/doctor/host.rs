//! What `/proc` and `/sys` say of the host, and the advice that follows.

use std::fs;
use std::path::{Path, PathBuf};

use super::Finding;
use crate::config::Config;

const UNKNOWN: &str = "not shown by this host";
/// What a server keeps for itself beside its clients, with room for many shards.
const DESCRIPTORS_RESERVED: u64 = 1024;

pub struct Host<'a> {
    pub root: &'a Path,
}

impl Host<'_> {
    pub fn read(&self, path: impl AsRef<Path>) -> Option<String> {
        fs::read_to_string(self.root.join(path)).ok().map(|text| text.trim().to_owned())
    }

    pub fn examine(&self) -> Vec<Finding> {
        let defaults = Config::default();
        vec![
            self.cpu_quota(),
            self.governor(),
            self.clock(),
            self.huge_pages(),
            self.memory_limit(),
            self.open_files(defaults.maxclients as u64 + DESCRIPTORS_RESERVED),
            self.locked_memory(),
            self.backlog(defaults.tcp_backlog as u64),
        ]
    }

    /// A control's values in this process's cgroup and in those above it. Version 1 has a tree for each
    /// controller, and the one tree of version 2 has the name "".
    fn cgroup_values(&self, controller: &str, name: &str) -> Vec<String> {
        let membership = self.read("proc/self/cgroup").unwrap_or_default();
        let own = membership.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(":/")?;
            controllers.split(',').any(|it| it == controller).then_some(group)
        });
        let tree = Path::new("sys/fs/cgroup").join(controller);
        let file = |group: &Path| self.read(tree.join(group).join(name));
        Path::new(own.unwrap_or_default()).ancestors().filter_map(file).collect()
    }

    fn cpu_quota(&self) -> Finding {
        let share = |quota: &str, period: &str| {
            Some(quota.parse::<u32>().ok()? as f64 / period.parse::<u32>().ok()? as f64)
        };
        let [quotas, periods] =
            ["cpu.cfs_quota_us", "cpu.cfs_period_us"].map(|name| self.cgroup_values("cpu", name));
        let version_1 = quotas.iter().zip(&periods).filter_map(|(quota, period)| share(quota, period));
        let limits = self.cgroup_values("", "cpu.max");
        let shares = limits
            .iter()
            .filter_map(|limit| limit.split_once(' ').and_then(|(quota, period)| share(quota, period)));
        match shares.chain(version_1).min_by(f64::total_cmp) {
            None => Finding::new("CPU quota", "none"),
            Some(cpus) => Finding::new("CPU quota", format!("{cpus} CPUs")).advise_if(
                true,
                "a server that uses up its quota stands still until the next period: give it a cpuset instead",
            ),
        }
    }

    fn governor(&self) -> Finding {
        let policies =
            fs::read_dir(self.root.join("sys/devices/system/cpu/cpufreq")).into_iter().flatten().flatten();
        let mut names: Vec<_> =
            policies.filter_map(|policy| self.read(policy.path().join("scaling_governor"))).collect();
        names.sort();
        names.dedup();
        Finding::new("CPU governor", if names.is_empty() { UNKNOWN.into() } else { names.join(", ") })
            .advise_if(
                names.iter().any(|name| name != "performance"),
                "a slowed core answers late: cpupower frequency-set -g performance",
            )
    }

    fn clock(&self) -> Finding {
        let source = self.read("sys/devices/system/clocksource/clocksource0/current_clocksource");
        let is_slow = matches!(source.as_deref(), Some("hpet" | "acpi_pm" | "xen" | "jiffies"));
        Finding::new("clock source", source.unwrap_or(UNKNOWN.into()))
            .advise_if(is_slow, "reading this clock is slow: choose tsc if the host offers it")
    }

    fn huge_pages(&self) -> Finding {
        let choices = self.read("sys/kernel/mm/transparent_hugepage/enabled").unwrap_or_default();
        let chosen = choices.split(['[', ']']).nth(1).unwrap_or(UNKNOWN);
        Finding::new("huge pages", chosen).advise_if(
            chosen == "never",
            "they speed lookups, and their cost to Redis comes from fork: set transparent_hugepage/enabled to madvise",
        )
    }

    fn memory_limit(&self) -> Finding {
        /// Version 1 shows the lack of a limit as a number near the largest.
        const UNLIMITED: u64 = 1 << 62;
        let limits =
            [self.cgroup_values("", "memory.max"), self.cgroup_values("memory", "memory.limit_in_bytes")]
                .concat();
        let bytes = limits.iter().filter_map(|limit| limit.parse::<u64>().ok()).min();
        let Some(mib) = bytes.filter(|&bytes| bytes < UNLIMITED).map(|bytes| bytes >> 20) else {
            return Finding::new("memory limit", "none");
        };
        let advice =
            format!("the kernel kills a server at the limit: keep maxmemory at {}mb or less", mib * 3 / 4);
        Finding::new("memory limit", format!("{mib} MiB")).advise_if(true, advice)
    }

    /// One of the soft (0) and hard (1) limits in a row of the process's table. `None` if there is none.
    fn limit_value(&self, row: &str, column: usize) -> Option<u64> {
        let table = self.read("proc/self/limits")?;
        table.lines().find_map(|line| line.strip_prefix(row))?.split_whitespace().nth(column)?.parse().ok()
    }

    /// The server raises its soft limit by itself.
    fn open_files(&self, wanted: u64) -> Finding {
        let hard = self.limit_value("Max open files", 1);
        let advice = "raise ulimit -Hn, or LimitNOFILE, to serve maxclients";
        Finding::new("open files", hard.map_or("no limit".into(), |hard| format!("at most {hard}")))
            .advise_if(hard.is_some_and(|hard| hard < wanted), advice)
    }

    fn locked_memory(&self) -> Finding {
        let wanted_kib = 512 * std::thread::available_parallelism().map_or(1, usize::from) as u64;
        let kib = self.limit_value("Max locked memory", 0).map(|bytes| bytes >> 10);
        Finding::new("locked memory", kib.map_or("no limit".into(), |kib| format!("at most {kib} KiB")))
            .advise_if(
                kib.is_some_and(|kib| kib < wanted_kib),
                format!(
                    "a ring for every CPU may not fit: raise ulimit -l, or LimitMEMLOCK, to {wanted_kib} KiB"
                ),
            )
    }

    fn backlog(&self, wanted: u64) -> Finding {
        let most = self.read("proc/sys/net/core/somaxconn").and_then(|text| text.parse::<u64>().ok());
        Finding::new("accept queue", most.map_or(UNKNOWN.into(), |most| format!("at most {most}"))).advise_if(
            most.is_some_and(|most| most < wanted),
            format!("a burst of connections will be dropped: sysctl net.core.somaxconn={wanted}"),
        )
    }

    pub fn file_system(&self, dir: &Path) -> Finding {
        let table = self.read("proc/self/mounts").unwrap_or_default();
        let mounts = table.lines().filter_map(|line| match line.split(' ').collect::<Vec<_>>()[..] {
            [_, point, kind, options, ..] => {
                Some((PathBuf::from(point.replace("\\040", " ")), kind, options))
            }
            _ => None,
        });
        let found = mounts
            .filter(|(point, ..)| dir.starts_with(point))
            .max_by_key(|(point, ..)| point.components().count());
        let (kind, options) = found.map_or((UNKNOWN, ""), |(_, kind, options)| (kind, options));
        let skips_barriers =
            options.split(',').any(|option| ["nobarrier", "barrier=0", "volatile"].contains(&option));
        Finding::new("file system", format!("{kind} at {}", dir.display()))
            .advise_if(["tmpfs", "ramfs"].contains(&kind), "it is in memory, so no write survives a reboot")
            .advise_if(skips_barriers, "it is mounted so that an fsync may not reach the disk")
            .advise_if(kind == "overlay", "it goes with its container: mount a volume")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn advised(files: &[(&str, &str)]) -> Vec<(&'static str, String)> {
        let root = tempfile::tempdir().unwrap();
        for (path, text) in files {
            fs::create_dir_all(root.path().join(path).parent().unwrap()).unwrap();
            fs::write(root.path().join(path), text).unwrap();
        }
        let host = Host { root: root.path() };
        let findings = host.examine().into_iter().chain([host.file_system(Path::new("/my data/cache"))]);
        findings.filter(|it| it.advice.is_some()).map(|it| (it.topic, it.found)).collect()
    }

    #[test]
    fn each_poor_setting_gets_advice() {
        let findings = advised(&[
            ("proc/self/cgroup", "0::/pod/app\n"),
            ("sys/fs/cgroup/pod/app/cpu.max", "max 100000\n"),
            ("sys/fs/cgroup/pod/cpu.max", "150000 100000\n"),
            ("sys/fs/cgroup/pod/app/memory.max", "1073741824\n"),
            ("sys/devices/system/cpu/cpufreq/policy0/scaling_governor", "performance\n"),
            ("sys/devices/system/cpu/cpufreq/policy1/scaling_governor", "powersave\n"),
            ("sys/devices/system/clocksource/clocksource0/current_clocksource", "hpet\n"),
            ("sys/kernel/mm/transparent_hugepage/enabled", "always madvise [never]\n"),
            (
                "proc/self/limits",
                "Max open files  1024  4096  files\nMax locked memory  65536  65536  bytes\n",
            ),
            ("proc/sys/net/core/somaxconn", "128\n"),
            ("proc/self/mounts", "/dev/vda / ext4 rw 0 0\ntmpfs /my\\040data tmpfs rw 0 0\n"),
        ]);
        let expected = [
            ("CPU quota", "1.5 CPUs"),
            ("CPU governor", "performance, powersave"),
            ("clock source", "hpet"),
            ("huge pages", "never"),
            ("memory limit", "1024 MiB"),
            ("open files", "at most 4096"),
            ("locked memory", "at most 64 KiB"),
            ("accept queue", "at most 128"),
            ("file system", "tmpfs at /my data/cache"),
        ];
        assert_eq!(findings, expected.map(|(topic, found)| (topic, found.to_owned())));
    }

    #[test]
    fn the_limits_of_a_version_1_cgroup_are_seen() {
        let findings = advised(&[
            ("proc/self/cgroup", "5:memory:/app\n4:cpu,cpuacct:/slice/app\n3:cpuset:/\n"),
            ("sys/fs/cgroup/cpu/slice/app/cpu.cfs_quota_us", "-1\n"),
            ("sys/fs/cgroup/cpu/slice/app/cpu.cfs_period_us", "100000\n"),
            ("sys/fs/cgroup/cpu/slice/cpu.cfs_quota_us", "25000\n"),
            ("sys/fs/cgroup/cpu/slice/cpu.cfs_period_us", "50000\n"),
            ("sys/fs/cgroup/memory/app/memory.limit_in_bytes", "536870912\n"),
        ]);
        assert_eq!(findings, [("CPU quota", "0.5 CPUs".into()), ("memory limit", "512 MiB".into())]);
    }

    #[test]
    fn good_or_hidden_settings_get_none() {
        assert_eq!(advised(&[]), []);
        let good = [
            ("sys/fs/cgroup/cpu/cpu.cfs_quota_us", "-1\n"),
            ("sys/fs/cgroup/cpu/cpu.cfs_period_us", "100000\n"),
            ("sys/fs/cgroup/memory.max", "max\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("sys/kernel/mm/transparent_hugepage/enabled", "always [madvise] never\n"),
            (
                "proc/self/limits",
                "Max open files  1024  524288  files\nMax locked memory  unlimited  unlimited  bytes\n",
            ),
            ("proc/self/mounts", "/dev/vda / ext4 rw 0 0\ntmpfs /my tmpfs rw 0 0\n"),
        ];
        assert_eq!(advised(&good), []);
    }
}
