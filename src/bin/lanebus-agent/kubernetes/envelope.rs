//! Takes objects out of the lists and watch events that they come in.

use std::iter;

use super::field::Field;
use crate::input::Problem;

/// Those that the agent reads.
pub(super) const KINDS: [&str; 3] = ["Namespace", "Secret", "ServiceAccount"];

pub(super) struct Entry<'a> {
    pub(super) field: Field<'a>,
    pub(super) kind: &'a str,
    pub(super) presence: Presence,
}

#[derive(Clone, Copy)]
pub(super) enum Presence {
    Exists,
    Deleted,
}

/// One at a time, since a problem's message is hundreds of times the size of the least bad object.
type Entries<'a> = Box<dyn Iterator<Item = Result<Entry<'a>, Problem>> + 'a>;

/// The API server leaves the kind out of the items of a `SecretList`, which is then `implied_kind`.
pub(super) fn open<'a>(
    field: Field<'a>,
    implied_kind: Option<&'a str>,
    presence: Presence,
) -> Entries<'a> {
    try_open(field, implied_kind, presence)
        .unwrap_or_else(|problem| Box::new(iter::once(Err(problem))))
}

fn try_open<'a>(
    field: Field<'a>,
    implied_kind: Option<&'a str>,
    presence: Presence,
) -> Result<Entries<'a>, Problem> {
    if field.is_list() {
        return list(&field, None, presence);
    }
    let kind = field.get("kind")?.text()?.or(implied_kind);
    if field.has("object") && matches!(kind, None | Some("WatchEvent")) {
        return event(&field);
    }
    let kind =
        kind.ok_or_else(|| field.place.problem("has no `kind`, so is no Kubernetes object"))?;
    match kind.strip_suffix("List") {
        Some(of) if field.has("items") => {
            list(&field.get("items")?, Some(of).filter(|of| !of.is_empty()), presence)
        }
        Some("") => Err(field.place.problem("is a `List` with no `items`")),
        None if is_misspelt_list(kind) => Err(field
            .place
            .field("kind")
            .problem("must be spelt exactly, as in `List` or `SecretList`")),
        // A watch with no events prints its error as it would an object.
        None if kind == "Status" && field.has("reason") => Err(failure(&field)),
        _ => Ok(Box::new(iter::once(Ok(Entry { field, kind, presence })))),
    }
}

/// To ignore it as an unknown kind would lose all its items in silence.
fn is_misspelt_list(kind: &str) -> bool {
    let lower_case = kind.to_ascii_lowercase();
    let of = lower_case.strip_suffix("list");
    of.is_some_and(|of| of.is_empty() || KINDS.iter().any(|known| known.eq_ignore_ascii_case(of)))
}

fn list<'a>(
    items: &Field<'a>,
    kind: Option<&'a str>,
    presence: Presence,
) -> Result<Entries<'a>, Problem> {
    Ok(Box::new(items.items()?.flat_map(move |item| open(item, kind, presence))))
}

fn event<'a>(field: &Field<'a>) -> Result<Entries<'a>, Problem> {
    let (event_type, object) = (field.get("type")?, field.get("object")?);
    match event_type.required_text()? {
        "ADDED" | "MODIFIED" => Ok(open(object, None, Presence::Exists)),
        "DELETED" => Ok(open(object, None, Presence::Deleted)),
        "BOOKMARK" => Ok(Box::new(iter::empty())),
        "ERROR" => Err(failure(&object)),
        _ => Err(event_type.place.problem("must be ADDED, MODIFIED, DELETED, BOOKMARK or ERROR")),
    }
}

fn failure(status: &Field<'_>) -> Problem {
    let reason = status.get("reason").and_then(|reason| reason.required_text());
    let reason = reason.unwrap_or("none given");
    status
        .place
        .problem(format_args!("the API server reports a failure, with the reason {reason:?}"))
}
