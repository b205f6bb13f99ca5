//! Whose directory it is.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::Path;

use super::cannot;
use super::files::{self, if_present};
use crate::certs::error::{Error, ErrorKind};

const MARK: &str = ".lanebus";
const NEW_MARK: &str = ".lanebus_tmp";
const FORMAT_LINE: &str = "format=1";
/// A CA's directory gets it with its first `next.key`, which a reader of version 1 would not use.
const ROLLOVER_FORMAT_LINE: &str = "format=2";
const ROOT: u32 = 0;

pub(in crate::certs) const CA_OWNER: &str = "local-ca";

pub(super) type Lock = fn(&File) -> std::io::Result<()>;

/// Keeps other writers out, in any process, until it is dropped.
pub(super) struct WriteLock {
    directory: File,
    is_cas: bool,
}

impl WriteLock {
    /// Moves the directory to version 2.
    pub(super) fn allow_next_key(&self, dir: &Path) -> Result<(), Error> {
        if !self.is_cas {
            let why = format!("{} must have the owner {CA_OWNER:?} to keep a CA", dir.display());
            return Err(Error::invalid_option(why));
        }
        write_mark(dir, ROLLOVER_FORMAT_LINE, CA_OWNER)
    }
}

impl Drop for WriteLock {
    fn drop(&mut self) {
        // Closing alone would leave it locked while a child process that is starting holds a copy.
        let _ = self.directory.unlock();
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Unclaimed,
    Ours,
}

/// Fails if the directory is someone else's. Writes nothing.
pub(super) fn check(dir: &Path, owner: &str) -> Result<Standing, Error> {
    check_as(rustix::process::geteuid().as_raw(), dir, owner)
}

/// Creates, locks and marks the directory, unless it is someone else's.
pub(super) fn claim(dir: &Path, owner: &str, take_lock: Lock) -> Result<WriteLock, Error> {
    check(dir, owner)?;
    create_directories(dir)?;
    let directory = File::open(dir).map_err(cannot("open", dir))?;
    let lock = WriteLock { directory, is_cas: owner == CA_OWNER };
    take_lock(&lock.directory).map_err(cannot("lock", dir))?;
    if check(dir, owner)? == Standing::Unclaimed {
        write_mark(dir, FORMAT_LINE, owner)?;
    }
    Ok(lock)
}

fn write_mark(dir: &Path, format_line: &str, owner: &str) -> Result<(), Error> {
    let (mark, new_mark) = (dir.join(MARK), dir.join(NEW_MARK));
    if_present(fs::remove_file(&new_mark)).map_err(cannot("remove", &new_mark))?;
    let text = format!("{format_line}\n{}\n", owner_line(owner));
    files::create_synced(&new_mark, &text, files::PUBLIC_MODE)?;
    fs::rename(&new_mark, &mark).map_err(cannot("create", &mark))?;
    files::sync_directory(dir)
}

fn check_as(user: u32, dir: &Path, owner: &str) -> Result<Standing, Error> {
    let foreign = |reason: String| {
        let message =
            format!("{} belongs to someone else and was left alone: {reason}", dir.display());
        Err(Error::new(ErrorKind::ForeignDirectory, message))
    };
    let Some(found) = if_present(fs::metadata(dir)).map_err(cannot("read", dir))? else {
        return Ok(Standing::Unclaimed);
    };
    if !found.is_dir() {
        return foreign("it is not a directory".to_owned());
    }
    // Volumes are handed to unprivileged containers as root's.
    if ![user, ROOT].contains(&found.uid()) {
        return foreign(format!("user {} owns it, and this is user {user}", found.uid()));
    }
    // Listed before the mark is read, since a racing first save makes its mark before its files.
    let content = any_content(dir)?;
    let mark = dir.join(MARK);
    let Some(text) = files::read_file(&mark)? else {
        return match content {
            None => Ok(Standing::Unclaimed),
            Some(name) => foreign(format!(
                "it holds {name:?} and no {MARK} file; use an empty directory, or follow this one read-only"
            )),
        };
    };
    let marked_by = fs::metadata(&mark).map_err(cannot("read", &mark))?.uid();
    if marked_by != user {
        return foreign(format!("user {marked_by} wrote it, and this is user {user}"));
    }
    let text = String::from_utf8_lossy(&text);
    let mut lines = text.lines();
    let is_version_2 = owner == CA_OWNER && text.lines().next() == Some(ROLLOVER_FORMAT_LINE);
    for expected in
        [if is_version_2 { ROLLOVER_FORMAT_LINE } else { FORMAT_LINE }, &owner_line(owner)]
    {
        let line = lines.next().unwrap_or_default();
        if line != expected {
            return foreign(format!("its {MARK} file says {line:?}, not {expected:?}"));
        }
    }
    Ok(Standing::Ours)
}

fn owner_line(owner: &str) -> String {
    format!("owner={}", owner.replace('%', "%25").replace('\n', "%0A").replace('\r', "%0D"))
}

/// The name of something in the directory, other than what a new volume or a killed claim leaves.
fn any_content(dir: &Path) -> Result<Option<std::ffi::OsString>, Error> {
    for entry in fs::read_dir(dir).map_err(cannot("list", dir))? {
        let name = entry.map_err(cannot("list", dir))?.file_name();
        if name != NEW_MARK && name != "lost+found" {
            return Ok(Some(name));
        }
    }
    Ok(None)
}

fn create_directories(dir: &Path) -> Result<(), Error> {
    let dir = std::path::absolute(dir).map_err(cannot("resolve", dir))?;
    let missing = dir.ancestors().take_while(|path| !path.exists()).count();
    fs::DirBuilder::new()
        .recursive(true)
        .mode(files::DIRECTORY_MODE)
        .create(&dir)
        .map_err(cannot("create", &dir))?;
    dir.ancestors().skip(1).take(missing).try_for_each(files::sync_directory)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn another_users_store_is_foreign() {
        let dir = tempfile::tempdir().unwrap();
        drop(claim(dir.path(), "server", File::lock).unwrap());
        let user = dir.path().metadata().unwrap().uid();
        assert_eq!(check_as(user, dir.path(), "server").unwrap(), Standing::Ours);

        let error = check_as(user + 1, dir.path(), "server").unwrap_err();
        assert_eq!(error.kind(), ErrorKind::ForeignDirectory);
        assert!(error.to_string().contains(&format!("this is user {}", user + 1)), "{error}");
    }

    #[test]
    fn another_users_empty_directory_is_foreign() {
        let dir = tempfile::tempdir().unwrap();
        if dir.path().metadata().unwrap().uid() == ROOT {
            std::os::unix::fs::chown(dir.path(), Some(1000), None).unwrap();
        }
        let error = check_as(ROOT, dir.path(), "server").unwrap_err();
        assert!(error.to_string().contains("owns it"), "{error}");
    }
}
