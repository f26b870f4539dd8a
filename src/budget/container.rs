//! Reads the memory limit and use of the process's cgroup, in version 1 or 2.

use std::fs::read_to_string;
use std::path::{Component, Path, PathBuf};

const MOUNT: &str = "/sys/fs/cgroup";
const OWN_GROUPS: &str = "/proc/self/cgroup";
/// Version 1 says "no limit" with a number just below 2^63.
const UNLIMITED: u64 = 1 << 62;

/// The files of one version of cgroups.
struct Version {
    limit: &'static str,
    usage: &'static str,
    /// What the fields of `memory.stat` that include child groups begin with.
    prefix: &'static str,
}

const VERSIONS: [Version; 2] = [
    Version {
        limit: "memory.max",
        usage: "memory.current",
        prefix: "",
    },
    Version {
        limit: "memory.limit_in_bytes",
        usage: "memory.usage_in_bytes",
        prefix: "total_",
    },
];

/// The memory of the container or service that this process is in, as Linux's cgroups count it.
///
/// Each call reads the files again. On other systems, or with no limit, there is none to find.
///
/// ```
/// use cortado::{Cache, ContainerMemory};
///
/// let images = Cache::<String, Vec<u8>>::builder()
///     .max_capacity(100_000)
///     .soft_values(ContainerMemory::find().is_above(0.9))
///     .build()?;
/// # Ok::<(), cortado::ConfigError>(())
/// ```
#[derive(Clone, Debug)]
pub struct ContainerMemory {
    /// The process's own groups and those above them, as any may set the limit.
    groups: Vec<PathBuf>,
}

impl ContainerMemory {
    /// That of this process.
    pub fn find() -> Self {
        Self::under(
            Path::new(MOUNT),
            &read_to_string(OWN_GROUPS).unwrap_or_default(),
        )
    }

    /// That of the cgroup whose files are in `dir`, for a system that mounts them elsewhere.
    pub fn of_cgroup(dir: impl Into<PathBuf>) -> Self {
        Self {
            groups: vec![dir.into()],
        }
    }

    /// A container sees its group as the root, whatever path `own_groups` gives. So all are tried.
    fn under(mount: &Path, own_groups: &str) -> Self {
        let mut groups = vec![mount.to_owned(), mount.join("memory")];
        for line in own_groups.lines() {
            let (mut dir, path) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
                [_, "", path] => (mount.to_owned(), path),
                [_, controllers, path] if controllers.split(',').any(|one| one == "memory") => {
                    (mount.join("memory"), path)
                }
                _ => continue,
            };
            let parts = Path::new(path).components().skip(1);
            for part in parts.take_while(|part| matches!(part, Component::Normal(_))) {
                dir.push(part);
                groups.push(dir.clone());
            }
        }
        Self { groups }
    }

    /// The lowest limit that applies to it, in bytes.
    pub fn limit(&self) -> Option<u64> {
        self.limits().map(|(.., limit)| limit).min()
    }

    /// The share of a limit that is in use, for the limit that is nearest. It leaves out the page cache,
    /// which the kernel reclaims by itself.
    pub fn share_used(&self) -> Option<f64> {
        let share = |(dir, version, limit): (&Path, &Version, u64)| {
            let stat = read_to_string(dir.join("memory.stat")).ok()?;
            let field = |name: &str| {
                let name = format!("{}{name} ", version.prefix);
                stat.lines()
                    .find_map(|line| line.strip_prefix(&name)?.trim().parse::<u64>().ok())
            };
            // Not `file` or `cache`: they include tmpfs, which the kernel cannot just drop.
            let page_cache = field("active_file")?.saturating_add(field("inactive_file")?);
            Some(
                number(dir, version.usage)?.saturating_sub(page_cache) as f64 / limit.max(1) as f64,
            )
        };
        self.limits().filter_map(share).max_by(f64::total_cmp)
    }

    /// A function for [`soft_values`](crate::Builder::soft_values): whether more than `share` of the limit
    /// is in use. With no limit, memory is never short.
    pub fn is_above(self, share: f64) -> impl Fn() -> bool + Send + Sync + 'static {
        move || self.share_used().is_some_and(|used| used > share)
    }

    fn limits(&self) -> impl Iterator<Item = (&Path, &Version, u64)> {
        let files = self
            .groups
            .iter()
            .flat_map(|dir| VERSIONS.iter().map(move |version| (&**dir, version)));
        files.filter_map(|(dir, version)| {
            Some((
                dir,
                version,
                number(dir, version.limit).filter(|&limit| limit < UNLIMITED)?,
            ))
        })
    }
}

/// Version 2 says "no limit" with `max`, which is no number.
fn number(dir: &Path, file: &str) -> Option<u64> {
    read_to_string(dir.join(file)).ok()?.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    /// A group that uses 950 bytes, of which 60 are page cache.
    fn make(dir: &Path, version: &Version, limit: &str) {
        fs::create_dir_all(dir).unwrap();
        fs::write(dir.join(version.limit), format!("{limit}\n")).unwrap();
        fs::write(dir.join(version.usage), "950\n").unwrap();
        let stat = format!("{0}inactive_file 20\n{0}active_file 40\n", version.prefix);
        fs::write(dir.join("memory.stat"), stat).unwrap();
    }

    #[test]
    fn the_nearest_limit_is_found_in_a_container_or_a_service_of_either_version() {
        let [v2, v1] = &VERSIONS;
        for (version, own, groups, limit) in [
            (v2, "0::/\n", &[("", "1000")][..], Some(1_000)),
            (v2, "0::/\n", &[("", "max")], None),
            (v2, "0::/../other\n", &[("", "1000")], Some(1_000)),
            (
                v2,
                "0::/a.slice/b.service\n",
                &[("a.slice", "1000"), ("a.slice/b.service", "4000")],
                Some(1_000),
            ),
            (
                v1,
                "5:cpu:/x\n4:memory:/docker/1f\n",
                &[("memory", "1000")],
                Some(1_000),
            ),
            (
                v1,
                "4:cpu,memory:/a:b\n",
                &[("memory", "9223372036854771712"), ("memory/a:b", "1000")],
                Some(1_000),
            ),
            (v1, "", &[("memory", "9223372036854771712")], None),
            (v1, "nonsense", &[], None),
        ] {
            let mount = tempfile::tempdir().unwrap();
            groups
                .iter()
                .for_each(|(dir, limit)| make(&mount.path().join(dir), version, limit));
            let memory = ContainerMemory::under(mount.path(), own);
            assert_eq!(
                (memory.limit(), memory.share_used()),
                (limit, limit.map(|_| 0.89)),
                "{own}"
            );
            assert_eq!(
                (memory.clone().is_above(0.88)(), memory.is_above(0.9)()),
                (limit.is_some(), false)
            );
        }
    }
}
