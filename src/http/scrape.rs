//! Joins several registries into one scrape.

use std::collections::HashSet;
use std::collections::btree_map::{BTreeMap, Entry};

use prometheus::proto::{Metric, MetricFamily};
use prometheus::{Registry, TextEncoder};

/// The text exposition format. A series that several registries have is taken from the first.
pub(super) fn text(registries: &[Registry]) -> prometheus::Result<String> {
    let mut families = BTreeMap::new();
    for family in registries.iter().flat_map(Registry::gather) {
        match families.entry(family.name().to_owned()) {
            Entry::Vacant(entry) => _ = entry.insert(family),
            Entry::Occupied(entry) => merge(entry.into_mut(), family)?,
        }
    }
    TextEncoder::new().encode_to_string(&Vec::from_iter(families.into_values()))
}

fn merge(family: &mut MetricFamily, mut later: MetricFamily) -> prometheus::Result<()> {
    if family.get_field_type() != later.get_field_type() {
        let why = format!("two metrics of different types are named {}; rename one", family.name());
        return Err(prometheus::Error::Msg(why));
    }
    let mut offered = later.take_metric();
    // Only the later labels are compared: a registry may add its own to every series that it has.
    let names: HashSet<_> =
        offered.iter().flat_map(Metric::get_label).map(|label| label.name().to_owned()).collect();
    let identity = |series: &Metric| -> BTreeMap<String, String> {
        let labels = series.get_label().iter().filter(|label| names.contains(label.name()));
        labels.map(|label| (label.name().into(), label.value().into())).collect()
    };
    let present: HashSet<_> = family.get_metric().iter().map(identity).collect();
    offered.retain(|series| !present.contains(&identity(series)));
    family.mut_metric().extend(offered);
    Ok(())
}
