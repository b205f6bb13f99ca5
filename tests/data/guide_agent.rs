use lanebus::http::Monitor;
use lanebus::prometheus::Registry;
use lanebus::{Backoff, Bus, HandlerError, Lane, Overflow, Publisher, RetryTicker, Subscription, Topic};
use std::process::ExitCode;
use std::time::Duration;

#[derive(Clone)]
struct Exec {
    program: String,
}

#[derive(Clone, Default)]
struct Policy {
    banned: Vec<String>,
}

#[derive(Clone, Debug, PartialEq)]
struct Alert(String);

const EXECS: Topic<Exec> = Topic::new("execs");
const POLICIES: Topic<Policy> = Topic::new("policies");
const ALERTS: Topic<Alert> = Topic::new("alerts");

struct Detector {
    policy: Policy,
    alerts: Publisher<Alert>,
}

impl Detector {
    async fn on_exec(&mut self, exec: &Exec) -> Result<(), HandlerError> {
        if self.policy.banned.contains(&exec.program) {
            self.alerts.publish(Alert(format!("{} ran", exec.program))).await?;
        }
        Ok(())
    }

    async fn on_policy(&mut self, policy: &Policy) -> Result<(), HandlerError> {
        self.policy = policy.clone();
        Ok(())
    }
}

/// Gives the bus, and the shipper for pausing.
fn wire<F>(mut upload: impl FnMut(Vec<Alert>) -> F + Send + 'static) -> anyhow::Result<(Bus, Subscription)>
where
    F: Future<Output = anyhow::Result<()>> + Send + 'static,
{
    let bus = Bus::builder()
        .lane(Lane::concurrent("detection").topic(&EXECS).topic(POLICIES.retain_last()))
        .lane(Lane::concurrent("output").capacity(100_000).overflow(Overflow::DropOldest).topic(&ALERTS))
        .build()?;

    // Register the last stage first, so that each topic has its consumer before its first event.
    let shipper = bus
        .consumer(&ALERTS, "shipper")
        .timeout(Duration::from_secs(10))
        .retry(5, Backoff::exponential(Duration::from_secs(1)))
        .batch(100, Duration::from_secs(2))
        .handle_async(move |alerts| {
            let uploading = upload(alerts);
            async move { Ok(uploading.await?) }
        })?;

    let detector = Detector { policy: Policy::default(), alerts: bus.publisher(&ALERTS)? };
    bus.component("detector", detector)
        .on(&EXECS, Detector::on_exec)
        .on_urgent(&POLICIES, Detector::on_policy)
        .start()?;
    Ok((bus, shipper))
}

// These three stand for your server and your source of events.

async fn upload(alerts: Vec<Alert>) -> anyhow::Result<()> {
    println!("shipping {alerts:?}");
    Ok(())
}

async fn fetch_policy() -> anyhow::Result<Policy> {
    Ok(Policy { banned: vec!["nc".into()] })
}

async fn next_exec() -> Exec {
    tokio::time::sleep(Duration::from_millis(500)).await;
    Exec { program: "nc".into() }
}

#[tokio::main]
async fn main() -> anyhow::Result<ExitCode> {
    tracing_subscriber::fmt::init();
    let (bus, _shipper) = wire(upload)?;

    let policies = bus.publisher(&POLICIES)?;
    let poller = RetryTicker::builder("policy-poll").timeout(Duration::from_secs(10)).start(move || {
        let policies = policies.clone();
        async move {
            policies.publish(fetch_policy().await?).await?;
            Ok(Duration::from_secs(300))
        }
    })?;

    let execs = bus.publisher(&EXECS)?;
    tokio::spawn(async move { while execs.publish(next_exec().await).await.is_ok() {} });

    // `register_metrics` puts the ticker in `/metrics`, and `ticker` puts it on the status page.
    let registry = Registry::new();
    poller.register_metrics(&registry)?;
    let server = Monitor::new(&bus).registry(&registry).ticker(&poller).serve()?;
    println!("status page: http://{}/", server.local_addr());

    tokio::signal::ctrl_c().await?;
    poller.stop().await;
    let report = bus.shutdown(Duration::from_secs(25)).await;
    println!("{report}");
    Ok(if report.is_clean() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}

#[tokio::test(start_paused = true)]
async fn a_banned_program_is_reported_though_the_first_upload_fails() -> anyhow::Result<()> {
    let (sender, shipped) = std::sync::mpsc::channel();
    let mut attempts = 0;
    let (bus, _shipper) = wire(move |alerts| {
        attempts += 1;
        let (is_up, sender) = (attempts > 1, sender.clone());
        async move {
            anyhow::ensure!(is_up, "the server is down");
            Ok(sender.send(alerts)?)
        }
    })?;

    bus.publisher(&POLICIES)?.publish(fetch_policy().await?).await?;
    let mut execs = ["ls", "nc"].map(|program| Exec { program: program.into() }).to_vec();
    bus.publisher(&EXECS)?.publish_batch(&mut execs).await?;
    bus.flush().await?;

    assert_eq!(shipped.try_recv()?, [Alert("nc ran".into())]);
    let snapshot = bus.snapshot();
    assert_eq!(snapshot.topic("alerts").unwrap().consumer("shipper").unwrap().retries, 1);
    Ok(())
}
