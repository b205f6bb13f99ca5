//! The status page, in a real browser.

use std::time::Duration;

use lanebus::http::Monitor;
use lanebus::http::axum::Router;
use lanebus::{Bus, BusBuilder, Lane, Request, RetryTicker, Tick, Topic};
use serde_json::json;

use super::browser::Browser;
use super::rig::*;
use super::showcase::{CULPRIT, Showcase};

const ENTER: char = '\u{e007}';

/// Checks the page in both schemes and at three widths, and leaves screenshots in `target/tmp`.
fn check_reads_well(showcase: &Showcase, consumers: usize) -> Browser {
    let monitor = showcase.tickers.iter().fold(Monitor::new(&showcase.bus), Monitor::ticker);
    let server = serve(monitor);
    let browser = Browser::start();
    browser.open(&server, "/");
    browser.await_text("#findings", &format!("{CULPRIT} is holding up topic alerts"));
    // More samples make a better picture.
    let samples = std::env::var("LANEBUS_PLOT_SAMPLES").map_or(3, |text| text.parse().unwrap());
    eventually("the plots have their samples", || {
        let points = browser.run("return document.querySelector('.tile polyline')?.points.length");
        points.as_u64() >= Some(samples)
    });

    assert_eq!(browser.texts("#graph .consumer").len(), consumers);
    assert_eq!(browser.texts("#consumers tbody tr").len(), consumers);
    // On a busy machine another consumer may fall behind for a moment.
    eventually("only the culprit is marked, and comes first", || {
        browser.texts("#graph .consumer.bad .name") == [CULPRIT]
            && browser.texts("#consumers .lead .name")[0] == CULPRIT
    });
    assert!(!browser.texts(".publication").is_empty());
    eventually("a rate shows", || browser.texts(".tile strong")[0] != "0/s");

    let mut backgrounds = Vec::new();
    for (scheme, width) in [("light", 420), ("dark", 900), ("dark", 1360), ("light", 1360)] {
        browser.prefer(scheme);
        browser.resize(width, 900);
        browser.run("dispatchEvent(new Event('resize'))");
        browser.screenshot(&format!("status-{consumers}-{scheme}-{width}.png"));
        assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]), "{scheme}, {width}");
        backgrounds.push(browser.run("return getComputedStyle(document.body).backgroundColor"));
    }
    assert_ne!(backgrounds[0], backgrounds[1]);

    let loaded = browser
        .run("return [...new Set(performance.getEntriesByType('resource').map(e => e.name))]");
    assert_eq!(loaded, json!([format!("http://{}/snapshot.json", server.local_addr())]));
    assert_eq!(browser.console(), json!([]));
    browser
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn it_reads_well_with_3_consumers() {
    check_reads_well(&Showcase::small(), 3);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn it_reads_well_with_an_agent_and_shows_its_tickers() {
    let browser = check_reads_well(&Showcase::agent(0), 9);
    let tickers = browser.texts("#tickers tbody tr");
    assert!(tickers[0].starts_with("full-resyncresyncwaitingin "), "{tickers:?}");
    assert!(tickers[0].contains(" min") && tickers[1].contains("never"), "{tickers:?}");
    assert_eq!(browser.texts("#graph .ticker"), ["full-resync"]);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn it_reads_well_with_100_consumers_and_filters_them() {
    let browser = check_reads_well(&Showcase::agent(91), 100);
    browser.type_into("#filter", "ENRICH");
    assert_eq!(browser.texts("#consumers .lead .name"), ["enricher"]);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn topics_that_differ_only_at_the_end_are_shown_whole() {
    let names = ["pull-secrets.changes", "pull-secrets.reprocess", "certs.ingress.renewals"];
    let lane = |name| Lane::concurrent(name).topic(&Topic::<u32>::new(name));
    let bus = names.into_iter().map(lane).fold(Bus::builder(), BusBuilder::lane).build().unwrap();
    let (server, browser) = (serve(Monitor::new(&bus)), Browser::start());
    browser.open(&server, "/");
    browser.await_text("#health", "Running");
    assert_eq!(browser.texts("#graph .topic .name"), names);

    for width in [420, 1200] {
        browser.resize(width, 900);
        browser.run("dispatchEvent(new Event('resize'))");
        browser.screenshot(&format!("status-long-names-{width}.png"));
        let cut_short = browser.run(
            "return [...document.querySelectorAll('.topic .name')]
                .filter(e => e.scrollWidth > e.clientWidth || e.scrollHeight > e.clientHeight)
                .map(e => e.textContent)",
        );
        assert_eq!(cut_short, json!([]), "{width}");
    }
}

#[tokio::test]
#[ignore = "needs chromium and chromedriver"]
async fn names_stay_text_and_neither_payloads_nor_errors_show() {
    let words = Topic::<&str>::named(ODD_NAME);
    let ticks = Topic::<Request<Tick, Duration>>::new("__proto__");
    let lane = Lane::blocking(ODD_NAME).topic(&words).topic(&ticks);
    let (bus, gate) = (Bus::builder().lane(lane).build().unwrap(), Gate::new());
    let long = "W".repeat(1024);
    bus.consumer(&words, long).handle(|&word| Err(word.into())).unwrap();
    bus.consumer(&words, ODD_NAME).handle(gate.handler()).unwrap();
    bus.publisher(&words).unwrap().publish_batch(&mut vec!["hunter2"; 2]).await.unwrap();
    let _ticker = RetryTicker::builder(ODD_NAME).drive(bus.publisher(&ticks).unwrap()).unwrap();
    let (server, browser) = (serve(Monitor::new(&bus)), Browser::start());

    browser.open(&server, "/");
    browser.await_text("#findings", &format!("{ODD_NAME} is holding up lane {ODD_NAME}"));
    for place in [".lane h3", ".topic", ".consumer", ".ticker", "#consumers", "#tickers", "#topics"]
    {
        assert!(browser.texts(&format!("{place} .name")).contains(&ODD_NAME.into()), "{place}");
    }
    assert_eq!(browser.run("return document.querySelectorAll('b, img').length"), 0);
    assert_eq!(browser.run("return document.body.outerHTML.includes('hunter2')"), false);
    assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]));
    assert_eq!(browser.console(), json!([]));
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn it_asks_for_the_token_under_any_path_and_follows_the_bus_to_its_end() {
    let bus = one_lane_bus();
    let nested =
        Router::new().nest("/debug/bus", Monitor::new(&bus).token(TOKEN).router().unwrap());
    let (server, browser) = (serve(Monitor::new(&bus).routes(nested)), Browser::start());

    browser.open(&server, "/debug/bus");
    browser.await_text("#login", "needs its bearer token");
    assert!(browser.texts("main, #refused").is_empty());
    browser.type_into("#token", &format!("{TOKEN}\u{3a9}{ENTER}"));
    browser.await_text("#refused", "refused");
    browser.type_into("#token", &format!("{TOKEN}{ENTER}"));
    browser.await_text("#health", "Running");
    assert_eq!(browser.run("return location.search + location.hash"), "");

    let jobs = bus.publisher(&JOBS).unwrap();
    jobs.publish_batch_blocking(&mut vec![0; 7]).unwrap();
    bus.flush_blocking().unwrap();
    bus.consumer(&JOBS, "picky")
        .handle(|&job| if job < 3 { Err("no".into()) } else { Ok(()) })
        .unwrap();
    jobs.publish_batch_blocking(&mut (0..5).collect()).unwrap();
    bus.shutdown_blocking(PATIENCE);
    browser.await_text("#health", "Shut down");
    assert_eq!(browser.texts(".tile .quiet")[..2], ["12 in all", "2 in all"]);
    assert_eq!(browser.texts(".tile strong")[2..], ["0", "3", "7"]);

    server.stop_blocking();
    browser.await_text("#offline", "No fresh figures");
    assert_eq!(browser.texts("#health"), ["No answer"]);
    assert_eq!(browser.texts(".stale #graph .consumer .name"), ["picky"]);
}

#[test]
#[ignore = "needs chromium and chromedriver"]
fn it_shows_a_call_that_outlasts_its_consumer() {
    let side = Topic::<u32>::new("side");
    let bus = Bus::builder()
        .lane(Lane::blocking("main").capacity(2).topic(&JOBS))
        .lane(Lane::concurrent("other").topic(&side))
        .build()
        .unwrap();
    let gate = Gate::new();
    cancel_during_a_call(&bus, &JOBS, &gate);
    cancel_during_a_call(&bus, &side, &gate);
    bus.consumer(&JOBS, "behind").handle(|_| Ok(())).unwrap();
    flood(&bus, &JOBS);
    let server = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
    let browser = Browser::start();

    browser.open(&server, "/");
    browser.await_text("#findings", "A cancelled consumer is holding up lane main");
    browser.await_text("#findings", "A cancelled consumer is stuck on topic side");
    assert_eq!(browser.texts("#graph .topic.bad .name"), ["jobs", "side"]);
    assert_eq!(browser.texts("#topics .blamed .lead .name"), ["jobs", "side"]);
    browser.screenshot("status-cancelled.png");
    assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]));

    drop(gate);
    browser.await_text("#health", "Running");
    assert_eq!(browser.console(), json!([]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs chromium and chromedriver"]
async fn it_shows_pauses_weights_and_components() {
    let [pods, odd, scans] = ["pods", ODD_NAME, "scans"].map(Topic::<u32>::new);
    let by_value = |&event: &u32| event as usize;
    let bus = Bus::builder()
        .lane(Lane::blocking("main").max_weight(500_000).topic(JOBS.weigh_by(by_value)))
        .lane(Lane::concurrent("cluster").capacity(8).topic(&pods).topic(&odd))
        .lane(Lane::concurrent("output").max_weight(100).topic(scans.weigh_by(by_value)))
        .build()
        .unwrap();
    let shipper = bus.consumer(&scans, "shipper").handle(|_| Ok(())).unwrap();
    let writer = bus.consumer(&JOBS, "writer").handle(|_| Ok(())).unwrap();
    let store = bus.component(ODD_NAME, ()).on(&pods, ignore).on(&odd, ignore).start().unwrap();
    shipper.pause();
    store.pause();
    bus.publisher(&scans).unwrap().try_publish(75).unwrap();
    bus.publisher(&pods).unwrap().publish_batch(&mut vec![0; 8]).await.unwrap();
    let (server, browser) = (serve(Monitor::new(&bus)), Browser::start());

    browser.open(&server, "/");
    browser.await_text("#health", "Running");
    assert_eq!(
        browser.texts(".finding"),
        [
            "shipper is paused on topic scans: 1 event queued, weighing 75 of 100.".to_owned(),
            format!("{ODD_NAME} is paused on topics pods, {ODD_NAME}: 8 events queued."),
        ]
    );
    assert_eq!(browser.texts("main .bad, main .warn, .blamed"), [""; 0]);
    assert_eq!(browser.texts("#graph .consumer.calm small"), ["paused"; 3]);
    assert_eq!(browser.texts("#consumers .badge, #components .badge"), ["paused"; 4]);
    assert_eq!(browser.texts("#components .name"), [ODD_NAME, "pods", ODD_NAME]);
    assert_eq!(browser.texts(".tile strong")[2], "9", "a shared queue counts once");
    assert_eq!(browser.texts("#consumers .gauge")[2], "1 / 1,024weight 75 / 100");
    let fill =
        "return [...document.querySelectorAll('#graph .node .bar i')].map(e => e.style.width)";
    assert_eq!(browser.run(fill), json!(["100%", "100%", "75%"]));

    writer.pause();
    let jobs = bus.publisher(&JOBS).unwrap();
    std::thread::spawn(move || jobs.publish_batch_blocking(&mut vec![300_000; 3]));
    browser.await_text(".finding.calm", "writer is paused, and so holding up lane main");
    browser.await_text(".finding.calm", "weighing 300,000 of 500,000, 1 publisher waiting.");
    assert_eq!(browser.texts("#health"), ["Held up"]);
    for (scheme, width) in [("light", 420), ("dark", 900), ("light", 1360)] {
        browser.prefer(scheme);
        browser.resize(width, 900);
        browser.run("dispatchEvent(new Event('resize'))");
        browser.screenshot(&format!("status-paused-{scheme}-{width}.png"));
        assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]), "{scheme}, {width}");
    }
    assert_eq!(browser.run("return document.querySelectorAll('b, img').length"), 0);

    for consumer in [shipper, writer, store] {
        consumer.resume();
    }
    eventually("nothing is marked", || browser.texts(".finding, .calm").is_empty());
    assert_eq!(browser.console(), json!([]));
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs chromium and chromedriver"]
async fn it_shows_once_what_a_component_is_stuck_in() {
    let [pods, nodes] = ["pods", "nodes"].map(Topic::<u32>::new);
    let lane = Lane::concurrent("main").topic(&JOBS).topic(&pods).topic(&nodes);
    let (bus, gate) = (Bus::builder().lane(lane).build().unwrap(), Gate::new());
    bus.component("sweeper", gate.state()).on(&JOBS, ignore).every(SOON, stall).start().unwrap();
    bus.component("store", gate.state()).on(&pods, stall_on).on(&nodes, ignore).start().unwrap();
    bus.publisher(&pods).unwrap().try_publish(0).unwrap();
    bus.publisher(&nodes).unwrap().try_publish(0).unwrap();
    await_job(&bus, "sweeper");
    let server = serve(Monitor::new(&bus).call_limit(Duration::from_nanos(1)));
    let browser = Browser::start();

    browser.open(&server, "/");
    browser.await_text("#findings", "sweeper is stuck on topic jobs: its job has run for");
    browser
        .await_text("#findings", "store is holding up topics pods, nodes: its call for pods has");
    assert_eq!(browser.texts(".finding").len(), 2);
    assert_eq!(browser.texts("#components .blamed .lead"), ["storeholding up", "sweeperstuck"]);
    assert_eq!(browser.texts("#graph .consumer.bad .name"), ["sweeper", "store", "store"]);
    browser.screenshot("status-components.png");
    assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]));

    drop(gate);
    browser.type_into("#filter", "jobs");
    assert_eq!(browser.texts("#components .lead .name"), ["sweeper"]);
    eventually("its jobs are counted", || browser.texts("#components td.figure")[0] != "0");
    assert_eq!(browser.console(), json!([]));
}

#[cfg(feature = "agent")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs chromium and chromedriver"]
async fn it_shows_kubernetes_watches_and_why_it_is_not_ready() {
    use lanebus::{kubernetes::Watcher, pull_secrets};

    let bus = Bus::builder().lane(pull_secrets::lane()).build().unwrap();
    let watcher = Watcher::builder(&bus).pull_secrets(crate::kubernetes::silent_client(), "c1");
    let watcher = watcher.timeout(Duration::from_secs(2)).start().unwrap();
    let server =
        serve(Monitor::new(&bus).watcher(&watcher).readiness("policies", || Err("<b>none</b>")));
    let browser = Browser::start();

    browser.open(&server, "/");
    browser.await_text("#health", "Not ready");
    browser.await_text("#findings", "Not ready: policies: <b>none</b>");
    browser.await_text("#findings", "watch serviceaccounts: timeout: no whole list yet");
    browser.await_text("#watches", "serviceaccountsstale");
    browser.await_text("#watches", "the API server was silent for 2s");
    browser.screenshot("status-watches.png");
    assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]));
    assert_eq!(browser.console(), json!([]));
}

#[cfg(feature = "certs")]
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
#[ignore = "needs chromium and chromedriver"]
async fn it_shows_each_certificate_with_its_names_ends_and_last_error() {
    use lanebus::certs::{self, MemoryStore, Refresher};

    let bus = Bus::builder().lane(certs::lane(["server", "ingress"])).build().unwrap();
    let issued = Refresher::builder("server", ["agent.internal", "127.0.0.1"]).start(&bus).unwrap();
    let followed = Refresher::follower("ingress", MemoryStore::new()).start(&bus).unwrap();
    let server = serve(Monitor::new(&bus).certificate(&issued).certificate(&followed));
    let browser = Browser::start();

    browser.open(&server, "/");
    browser.await_text("#certificates", "serveragent.internal, 127.0.0.1in 23 hin ");
    browser.await_text("#certificates", "ingressmissing–––the store holds no certificate yet");
    browser.screenshot("status-certificates.png");
    assert_eq!(browser.run(include_str!("layout_faults.js")), json!([]));
    drop(followed);
    eventually("it has left", || browser.texts("#certificates .lead .name") == ["server"]);
    assert_eq!(browser.console(), json!([]));
}
