//! `credentials`: the pull secrets that a pod would try for an image.

use std::path::PathBuf;

use clap::builder::NonEmptyStringValueParser;
use lanebus::pull_secrets::{FindingKind, ImageName, ObjectRef, Store, Workload};
use lanebus::scope::Cluster;
use serde::Serialize;

use crate::error::Result;
use crate::kubernetes::{Decoder, Update};
use crate::{input, output};

/// The store tells clusters apart, and here there is only one.
const CLUSTER: &str = "local";

#[derive(clap::Args)]
pub(crate) struct Args {
    /// Secrets and service accounts, in JSON or YAML; `-` is standard input. May be repeated
    #[arg(long, value_name = "FILE", required = true)]
    objects: Vec<PathBuf>,
    /// The pod's namespace
    #[arg(long, value_name = "NS", value_parser = NonEmptyStringValueParser::new())]
    namespace: String,
    /// The image, such as registry.example/shop/cart:1.2
    // Parsed later, as clap would repeat a bad value, and this one may have a login in it.
    #[arg(long, value_name = "REF")]
    image: String,
    /// The pod's service account
    #[arg(long, value_name = "SA", default_value = "default")]
    service_account: String,
    /// One of the pod's imagePullSecrets, which replace its account's. May be repeated
    #[arg(long = "pull-secret", value_name = "NAME")]
    pull_secrets: Vec<String>,
}

#[derive(Serialize)]
struct Match<'a> {
    secret: Option<&'a str>,
    registry: &'a str,
    username: &'a str,
}

pub(crate) fn main(args: Args) -> Result<()> {
    let image: ImageName = (args.image.parse()).map_err(|error| format!("--image: {error}"))?;
    let store = load(&args)?;
    let pod = Workload::new(CLUSTER, args.namespace)
        .with_service_account(args.service_account)
        .with_pull_secrets(args.pull_secrets);

    let found = store.lookup(&pod, &image);
    if found.is_empty() {
        output::tell(format_args!("no credentials for {image}:"));
    }
    for finding in store.explain(&pod, &image).findings() {
        if found.is_empty() {
            output::tell(format_args!("  {finding}"));
        } else if finding.kind() == FindingKind::UnknownSecret {
            output::warn(finding);
        }
    }
    let matches = found.iter().map(|integration| Match {
        secret: integration.secret().map(ObjectRef::name),
        registry: integration.registry().as_str(),
        username: integration.credentials().username(),
    });
    output::print(|out| {
        output::write_json(out, &serde_json::to_string_pretty(&Vec::from_iter(matches))?)
    })
}

fn load(args: &Args) -> Result<Store> {
    let mut decoder =
        Decoder::new(Cluster::new(CLUSTER, CLUSTER)).default_namespace(&args.namespace);
    let store = Store::new();
    for path in &args.objects {
        for document in input::open(path)? {
            let document = document?;
            for object in decoder.objects(&document) {
                let object = object?;
                if object.took_default_namespace {
                    let namespace = &args.namespace;
                    let cause = format!("names no namespace, and is taken to be in {namespace:?}");
                    output::warn(object.place.problem(cause));
                }
                for entry in &object.refused {
                    output::warn(object.place.problem(entry));
                }
                if let (Some(Update::PullSecrets(change)), _) | (_, Some(change)) =
                    (&object.update, &object.cleanup)
                {
                    // No image waits to be reprocessed, and what was refused has been reported.
                    let _ = store.apply(change);
                }
            }
        }
    }
    Ok(store)
}
