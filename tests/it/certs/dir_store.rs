//! The store on disk.

use std::collections::BTreeMap;
use std::fs;
use std::io::{BufRead, BufReader};
use std::os::unix::fs::{MetadataExt, symlink};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use futures_util::FutureExt;
use lanebus::certs::{DirStore, ErrorKind, Identity, Store};

use super::support::*;

#[derive(Debug, PartialEq)]
enum Entry {
    File(String),
    Link(PathBuf),
    Directory(BTreeMap<String, Entry>),
}

/// A whole tree, with the random part of each set's name left out.
fn tree(path: &Path) -> Entry {
    let plain = |name: &Path| match name.to_str().unwrap() {
        name if name.starts_with("..set-") => "..set-".to_owned(),
        name => name.to_owned(),
    };
    if let Ok(target) = fs::read_link(path) {
        return Entry::Link(plain(&target).into());
    }
    let Ok(entries) = fs::read_dir(path) else {
        return Entry::File(fs::read_to_string(path).unwrap());
    };
    let mut children = BTreeMap::new();
    for entry in entries.map(Result::unwrap) {
        let earlier = children.insert(plain(entry.file_name().as_ref()), tree(&entry.path()));
        assert!(earlier.is_none(), "more than one set in {}", path.display());
    }
    Entry::Directory(children)
}

/// A copy, since a checkout may belong to another user. `links` is `-P` to keep them or `-L` to follow.
fn copy_of_version_1(links: &str) -> tempfile::TempDir {
    let dir = tempfile::tempdir().unwrap();
    let copied = Command::new("cp")
        .args(["-R", links])
        .arg(data_path("store-v1/."))
        .arg(dir.path())
        .status();
    assert!(copied.unwrap().success());
    dir
}

async fn assert_holds(store: &DirStore, expected: &Identity) {
    assert_eq!(store.load().await.unwrap().unwrap().certificate(), expected.certificate());
}

#[tokio::test]
async fn format_version_1_is_what_it_reads_and_what_it_writes() {
    let old = copy_of_version_1("-P");
    let stored = DirStore::new(old.path(), "server").load().await.unwrap().unwrap();
    assert_eq!(stored.certificate(), identity("p256").certificate());

    let state = tempfile::tempdir().unwrap();
    let dir = state.path().join("not/yet/there");
    let store = DirStore::new(&dir, "server");
    assert!(store.load().await.unwrap().is_none());
    assert!(!dir.exists());
    store.save(&identity("rsa")).await.unwrap();
    store.save(&stored).await.unwrap();
    assert_eq!(tree(&dir), tree(&data_path("store-v1")));
    assert_eq!(fs::metadata(dir.join("tls.key")).unwrap().mode() & 0o777, 0o600);
}

#[tokio::test]
async fn someone_elses_directory_is_a_permanent_error_and_is_not_touched() {
    type Prepare = fn(&Path);
    let cases: [(Prepare, &str); 5] = [
        (|dir| fs::write(dir.join("notes.txt"), "mine").unwrap(), "it holds \"notes.txt\""),
        (|dir| mount_identity(dir, &identity("rsa")), "no .lanebus file"),
        (
            |dir| fs::write(dir.join(".lanebus"), "format=1\nowner=client\n").unwrap(),
            "says \"owner=client\"",
        ),
        (
            |dir| fs::write(dir.join(".lanebus"), "format=2\nowner=server\n").unwrap(),
            "says \"format=2\"",
        ),
        (
            |dir| fs::remove_dir(dir).and_then(|()| fs::write(dir, "a file")).unwrap(),
            "not a directory",
        ),
    ];
    for (prepare, expected) in cases {
        let state = tempfile::tempdir().unwrap();
        let dir = state.path().join("tls");
        fs::create_dir(&dir).unwrap();
        prepare(&dir);
        let snapshot = || (tree(&dir), fs::metadata(&dir).unwrap().modified().unwrap());
        let before = snapshot();
        let store = DirStore::new(&dir, "server");
        for error in [
            fails_with(store.load().await, expected),
            fails_with(store.save(&identity("p256")).await, expected),
        ] {
            assert_eq!((error.kind(), error.is_permanent()), (ErrorKind::ForeignDirectory, true));
        }
        assert_eq!(snapshot(), before);
    }
}

#[tokio::test]
async fn a_new_volume_and_what_a_crash_leaves_are_no_obstacle() {
    let dir = tempfile::tempdir().unwrap();
    fs::create_dir(dir.path().join("lost+found")).unwrap();
    fs::write(dir.path().join(".lanebus_tmp"), "form").unwrap();
    let store = DirStore::new(dir.path(), "two\nlines");
    store.save(&identity("p256")).await.unwrap();
    let clean = tree(dir.path());

    fs::create_dir(dir.path().join("..set-ffffffffffffffff")).unwrap();
    symlink("..set-ffffffffffffffff", dir.path().join("..data_tmp")).unwrap();
    assert_holds(&store, &identity("p256")).await;
    store.save(&identity("p256")).await.unwrap();
    assert_eq!(tree(dir.path()), clean);
}

#[tokio::test]
async fn a_backup_that_followed_the_links_works_and_is_repaired() {
    let dir = copy_of_version_1("-L");
    let store = DirStore::new(dir.path(), "server");
    let stored = store.load().await.unwrap().unwrap();
    store.save(&stored).await.unwrap();
    assert_eq!(tree(dir.path()), tree(&data_path("store-v1")));
}

#[tokio::test]
async fn a_read_only_store_takes_plain_files_and_never_writes() {
    let dir = tempfile::tempdir().unwrap();
    let store = DirStore::read_only(dir.path());
    fs::write(dir.path().join("tls.crt"), chain("rsa")).unwrap();
    fails_with(store.load().await, &format!("{}: tls.key is missing", dir.path().display()));
    fs::create_dir(dir.path().join("tls.key")).unwrap();
    fails_with(store.load().await, "tls.key: not a regular file");
    fs::remove_dir(dir.path().join("tls.key")).unwrap();
    fs::write(dir.path().join("tls.key"), fixture("rsa.key")).unwrap();
    assert!(store.load().await.unwrap().unwrap().certificate().ca_bundle().is_empty());

    let before = tree(dir.path());
    assert!(fails_with(store.save(&identity("p256")).await, "read-only").is_permanent());
    assert_eq!(tree(dir.path()), before);
}

#[tokio::test]
async fn cancelled_saves_neither_pile_up_nor_land_after_a_later_call() {
    let dir = tempfile::tempdir().unwrap();
    let store = DirStore::new(dir.path(), "server");
    let other_writer = fs::File::open(dir.path()).unwrap();
    other_writer.lock().unwrap();
    for leaf in ["p256", "rsa", "p384", "ed25519"] {
        assert!(store.save(&identity(leaf)).now_or_never().is_none());
    }
    other_writer.unlock().unwrap();
    assert_holds(&store, &identity("p256")).await;
}

/// Two identities that differ in all three files.
fn two_sets() -> [Identity; 2] {
    let other =
        Identity::from_pem(chain("ed25519"), fixture("ed25519.key"), fixture("other-root.crt"));
    [identity("p256"), other.unwrap()]
}

#[tokio::test]
async fn a_reader_never_sees_a_mixture_of_two_writers_sets() {
    let dir = tempfile::tempdir().unwrap();
    let (store, sets) = (DirStore::new(dir.path(), "server"), two_sets());
    store.save(&sets[0]).await.unwrap();
    let writers = sets.clone().map(|set| {
        let store = DirStore::new(dir.path(), "server");
        tokio::spawn(async move {
            for _ in 0..100 {
                store.save(&set).await.unwrap();
            }
        })
    });
    while !writers.iter().all(|writer| writer.is_finished()) {
        let read = DirStore::read_only(dir.path()).load().await.unwrap().unwrap();
        assert!(sets.iter().any(|set| set.certificate() == read.certificate()));
    }
    for writer in writers {
        writer.await.unwrap();
    }
}

/// The test runs itself as the writer, with this variable naming the directory.
const WRITER_DIRECTORY: &str = "LANEBUS_TEST_WRITER_DIRECTORY";
const WRITER_STARTED: &str = "the writer has started";

#[tokio::test]
async fn a_writer_killed_at_any_moment_leaves_a_whole_set() {
    let sets = two_sets();
    if let Some(dir) = std::env::var_os(WRITER_DIRECTORY) {
        let store = DirStore::new(dir, "server");
        println!("{WRITER_STARTED}");
        // Bounded, in case the parent dies first.
        for set in sets.iter().cycle().take(100_000) {
            store.save(set).await.unwrap();
        }
        return;
    }

    let state = tempfile::tempdir().unwrap();
    let started = Instant::now();
    DirStore::new(state.path().join("timing"), "server").save(&sets[0]).await.unwrap();
    let one_save = started.elapsed();
    let mut rng = fastrand::Rng::with_seed(7);
    let mut cut_short = 0;
    for round in 0..25 {
        let dir = state.path().join(round.to_string());
        let store = DirStore::new(&dir, "server");
        let mut had_a_set = false;
        for _ in 0..4 {
            kill_a_writer_after(one_save.mul_f64(3.0 * rng.f64()), &dir);
            match store.load().await.unwrap() {
                Some(read) => {
                    assert!(sets.iter().any(|set| set.certificate() == read.certificate()));
                    had_a_set = true;
                }
                None => assert!(!had_a_set, "the set was lost"),
            }
            let names =
                fs::read_dir(&dir).into_iter().flatten().map(|entry| entry.unwrap().file_name());
            let on_disk: Vec<_> =
                names.filter(|name| name.to_string_lossy().starts_with("..set-")).collect();
            cut_short += usize::from(on_disk.len() > usize::from(had_a_set));
            for key in
                on_disk.iter().filter_map(|set| fs::metadata(dir.join(set).join("tls.key")).ok())
            {
                assert_eq!(key.mode() & 0o777, 0o600);
            }
        }
        store.save(&identity("rsa")).await.unwrap();
        assert_holds(&store, &identity("rsa")).await;
        assert_eq!(fs::read_dir(&dir).unwrap().count(), 6, "a mark, four links and one set");
    }
    println!("{cut_short} of 100 kills left an unfinished save");
    assert!(cut_short > 0, "no kill landed inside a save");
}

fn kill_a_writer_after(delay: Duration, dir: &Path) {
    const SIGKILL: i32 = 9;
    let mut writer = Command::new(std::env::current_exe().unwrap())
        .args([
            "--exact",
            "certs::dir_store::a_writer_killed_at_any_moment_leaves_a_whole_set",
            "--nocapture",
        ])
        .env(WRITER_DIRECTORY, dir)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut lines = BufReader::new(writer.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().ends_with(WRITER_STARTED)));
    // This picks the moment; nothing is being waited for.
    std::thread::sleep(delay);
    writer.kill().unwrap();
    assert_eq!(writer.wait().unwrap().signal(), Some(SIGKILL));
}
