//! Reading and swapping the three files as a set.

use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt, symlink};
use std::path::{Path, PathBuf};

use super::cannot;
use crate::certs::certificate::{CA_FILE, CHAIN_FILE, KEY_FILE, NEXT_KEY_FILE};
use crate::certs::error::{Error, ErrorKind};
use crate::certs::identity::Identity;
use crate::certs::{crypto, pem};

/// The link to the current set, under the name that kubelet uses.
const DATA_LINK: &str = "..data";
const NEW_LINK: &str = "..data_tmp";
const SET_PREFIX: &str = "..set-";

pub(super) const PUBLIC_MODE: u32 = 0o644;
pub(super) const DIRECTORY_MODE: u32 = 0o755;
const KEY_MODE: u32 = 0o600;

/// Reads through the visible names, as other programs do, and again if the set was swapped meanwhile.
pub(super) fn read(dir: &Path) -> Result<Option<Identity>, Error> {
    const TRIES: usize = 100;
    let current_set = || fs::read_link(dir.join(DATA_LINK)).ok();
    for _ in 0..TRIES {
        let set = current_set();
        let [chain, key, ca_bundle, next_key] =
            [CHAIN_FILE, KEY_FILE, CA_FILE, NEXT_KEY_FILE].map(|name| read_file(&dir.join(name)));
        if current_set() != set {
            continue;
        }
        let identity = match (chain?, key?) {
            (None, None) => return Ok(None),
            (None, Some(_)) => Err(Error::invalid(format!("{CHAIN_FILE} is missing"))),
            (Some(_), None) => Err(Error::invalid(format!("{KEY_FILE} is missing"))),
            (Some(chain), Some(key)) => {
                Identity::from_pem(chain, key, ca_bundle?.unwrap_or_default())
            }
        };
        // Beside any other certificate, a file of that name is someone else's, and need not be readable.
        let rolls_over = identity.as_ref().is_ok_and(|it| it.certificate().is_generated_root());
        let identity = match if rolls_over { next_key? } else { None } {
            Some(key) => identity.and_then(|identity| identity.with_next_key(key)),
            None => identity,
        };
        return identity.map(Some).map_err(|error| error.at(dir.display()));
    }
    Err(Error::new(
        ErrorKind::Io,
        format!("{} changed during each of {TRIES} reads", dir.display()),
    ))
}

/// For a directory in which [`read`] finds nothing: a whole set that has lost its links, if there
/// is one. It is an error if there is none although a save was once completed.
pub(super) fn salvage(dir: &Path) -> Result<Option<Identity>, Error> {
    let sets = sets(dir).map_err(cannot("list", dir))?;
    let whole = sets.iter().find_map(|set| read(&dir.join(set)).ok()?);
    if whole.is_none() && fs::symlink_metadata(dir.join(DATA_LINK)).is_ok() {
        return Err(Error::invalid(format!(
            "{} has lost its files; restore them, or remove the directory to start afresh",
            dir.display()
        )));
    }
    Ok(whole)
}

/// The caller holds the directory's write lock.
pub(super) fn write(dir: &Path, identity: &Identity) -> Result<(), Error> {
    let swapped = swap(dir, identity);
    // After a failure too, or each retry on a full disk would leave another set behind.
    if let Err(error) = remove_unused_sets(dir) {
        tracing::warn!(?dir, %error, "cannot remove an old certificate set");
    }
    swapped
}

fn swap(dir: &Path, identity: &Identity) -> Result<(), Error> {
    let set_name = format!("{SET_PREFIX}{}", crypto::random_suffix()?);
    let set = dir.join(&set_name);
    fs::DirBuilder::new().mode(DIRECTORY_MODE).create(&set).map_err(cannot("create", &set))?;
    let certificate = identity.certificate();
    create_synced(&set.join(KEY_FILE), &identity.key_pem(), KEY_MODE)?;
    create_synced(&set.join(CHAIN_FILE), &certificate.chain_pem(), PUBLIC_MODE)?;
    create_synced(&set.join(CA_FILE), &certificate.ca_bundle_pem(), PUBLIC_MODE)?;
    let next_key = identity.next_key_pem();
    if let Some(key) = &next_key {
        create_synced(&set.join(NEXT_KEY_FILE), key, KEY_MODE)?;
    }
    sync_directory(&set)?;

    // The first time these dangle, so that all three files appear at once.
    for name in
        [CHAIN_FILE, KEY_FILE, CA_FILE].into_iter().chain(next_key.as_ref().map(|_| NEXT_KEY_FILE))
    {
        point(dir, name, &Path::new(DATA_LINK).join(name))?;
    }
    sync_directory(dir)?;
    point(dir, DATA_LINK, Path::new(&set_name))?;
    if next_key.is_none() {
        // It dangles by now, unless a backup that followed links has made it a file.
        let link = dir.join(NEXT_KEY_FILE);
        if_present(fs::remove_file(&link)).map_err(cannot("remove", &link))?;
    }
    sync_directory(dir)
}

/// Makes `name` a link to `target`, in one step.
fn point(dir: &Path, name: &str, target: &Path) -> Result<(), Error> {
    let (link, new_link) = (dir.join(name), dir.join(NEW_LINK));
    if fs::read_link(&link).is_ok_and(|current| current == target) {
        return Ok(());
    }
    // A backup that followed links restores `..data` as a directory, which no link can replace.
    if name == DATA_LINK && fs::symlink_metadata(&link).is_ok_and(|found| found.is_dir()) {
        fs::remove_dir_all(&link).map_err(cannot("remove", &link))?;
    }
    if_present(fs::remove_file(&new_link)).map_err(cannot("remove", &new_link))?;
    symlink(target, &new_link).map_err(cannot("create", &new_link))?;
    fs::rename(&new_link, &link).map_err(cannot("replace", &link))
}

fn remove_unused_sets(dir: &Path) -> io::Result<()> {
    let current = if_present(fs::read_link(dir.join(DATA_LINK)))?;
    sets(dir)?
        .into_iter()
        .filter(|set| Some(set) != current.as_ref())
        .try_for_each(|set| fs::remove_dir_all(dir.join(set)))
}

/// The names of the sets, current or not.
fn sets(dir: &Path) -> io::Result<Vec<PathBuf>> {
    let mut sets = Vec::new();
    for entry in fs::read_dir(dir)? {
        let name = entry?.file_name();
        if name.to_string_lossy().starts_with(SET_PREFIX) {
            sets.push(name.into());
        }
    }
    Ok(sets)
}

/// Reads at most one byte more than the PEM reader accepts.
pub(super) fn read_file(path: &Path) -> Result<Option<Vec<u8>>, Error> {
    let read = || {
        // Opening a pipe would wait for a writer.
        if !fs::metadata(path)?.is_file() {
            return Err(io::Error::other("not a regular file"));
        }
        let mut contents = Vec::new();
        File::open(path)?.take(pem::MAX_BYTES as u64 + 1).read_to_end(&mut contents)?;
        Ok(contents)
    };
    if_present(read()).map_err(cannot("read", path))
}

pub(super) fn create_synced(path: &Path, contents: &str, mode: u32) -> Result<(), Error> {
    let create = || {
        let mut file = OpenOptions::new().write(true).create_new(true).mode(mode).open(path)?;
        file.write_all(contents.as_bytes())?;
        file.sync_all()
    };
    create().map_err(cannot("write", path))
}

pub(super) fn sync_directory(path: &Path) -> Result<(), Error> {
    File::open(path).and_then(|directory| directory.sync_all()).map_err(cannot("sync", path))
}

pub(super) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        result => result.map(Some),
    }
}
