//! No secret's bytes reach a log, an error or `Debug`, whatever the server answers.

use std::fs::File;
use std::sync::Arc;

use lanebus::certs::Store as _;
use lanebus::kubernetes::k8s_openapi::api::core::v1::Secret;
use lanebus::kubernetes::kube::Api;
use lanebus::kubernetes::{SecretStore, Watch, WatchEvent, Watcher};
use lanebus::pull_secrets::{self, Store, StoreConsumer};
use lanebus::{Bus, Topic};
use serde_json::json;
use tracing::Level;

use super::mock::{Answer, Mock, event, events, is_watch, list};
use crate::support::{Logs, paused, secs};

/// It is valid base64 too.
const SECRET: &str = "hunter22";
const SECRETS: Topic<WatchEvent<Secret>> = Topic::new("secrets");

/// All that is logged at any level, by any crate, while `work` runs on this thread.
async fn logged_during(work: impl Future<Output = ()>) -> String {
    // With a global subscriber, no other test can turn a callsite off for this one.
    let _global = Logs::about("kubernetes-secrecy");
    let file = tempfile::NamedTempFile::new().unwrap();
    let writer = Arc::new(File::create(&file).unwrap());
    let subscriber = tracing_subscriber::fmt().with_max_level(Level::TRACE).with_writer(writer);
    let _default = tracing::subscriber::set_default(subscriber.finish());
    work.await;
    std::fs::read_to_string(&file).unwrap()
}

fn bad_answer(case: usize, request: &str) -> Answer {
    let metadata = json!({"namespace": "shop", "name": "regcred", "resourceVersion": "8"});
    let mistyped = json!({"metadata": metadata, "data": SECRET});
    let not_base64 = json!({"metadata": metadata, "data": {".dockercfg": format!("{SECRET}!")}});
    let unparsable =
        json!({"metadata": metadata, "data": {".dockercfg": SECRET, "tls.key": SECRET}});
    match (case, is_watch(request)) {
        (0, _) => Answer::Whole(200, format!(r#"{{"items": [{{"data": {{"a": "{SECRET}""#)),
        (1, _) => Answer::Whole(200, json!({"metadata": SECRET, "items": SECRET}).to_string()),
        (2, _) => Answer::Whole(500, SECRET.into()),
        (3, _) => Answer::Whole(
            403,
            json!({"kind": "Status", "message": SECRET, "reason": SECRET}).to_string(),
        ),
        (_, false) if request.contains("limit") => {
            list([mistyped, not_base64, unparsable, json!(SECRET)], "")
        }
        (4, false) => Answer::Whole(200, mistyped.to_string()),
        (_, false) => Answer::Whole(200, unparsable.to_string()),
        (4, true) => events(event("ADDED", mistyped) + &event(SECRET, json!({}))),
        (_, true) => events(event("ERROR", json!({"code": 500, "message": SECRET}))),
    }
}

#[test]
fn whatever_cannot_be_decoded_is_not_quoted() {
    for case in 0..6 {
        paused(async move {
            let mock = Mock::new(move |_, request| bad_answer(case, request));
            let log = logged_during(async {
                let bus =
                    Bus::builder().lane(pull_secrets::lane().topic(&SECRETS)).build().unwrap();
                StoreConsumer::new(&Store::new()).start(&bus).unwrap();
                let debug = async |event| {
                    tracing::info!(?event);
                    Ok(())
                };
                bus.consumer(&SECRETS, "debug").handle_async(debug).unwrap();
                let watcher = Watcher::builder(&bus)
                    .pull_secrets(mock.client(), "c1")
                    .watch(Watch::new("secrets", Api::all(mock.client())), &SECRETS);
                let watcher = watcher.start().unwrap();
                tokio::time::sleep(secs(5)).await;
                let store = SecretStore::read_only(mock.client(), "shop", "regcred");
                let error = store.load().await.unwrap_err();
                tracing::info!(?watcher, statuses = ?watcher.statuses(), ?store, ?error);
            })
            .await;
            assert!(log.contains("a watch failed"), "{log}");
            // The second is how a `Debug` of its decoded bytes would begin.
            assert!(!log.contains(SECRET) && !log.contains("134, 233, 237"), "{log}");
        });
    }
}

/// Shows that the test above would notice.
#[test]
fn kubes_own_list_does_log_it() {
    paused(async {
        let secrets = Api::<Secret>::all(Mock::new(|_, request| bad_answer(0, request)).client());
        let log = logged_during(async { drop(secrets.list(&Default::default()).await) }).await;
        assert!(log.contains(SECRET), "{log}");
    });
}
