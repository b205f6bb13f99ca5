//! Subjects and other names. The client lets through many that the server misreads or drops.

use super::error::{Error, ErrorKind};

/// A subject, a reply subject and a group must together fit the server's 4,096-byte control line.
const LONGEST_SUBJECT: usize = 512;
const LONGEST_NAME: usize = 255;

/// Checks a subject to publish to.
pub(super) fn check_subject(subject: &str) -> Result<(), Error> {
    check_pattern(subject)?;
    if subject.contains(['*', '>']) {
        return refuse(
            "the subject has a wildcard, which only an import can use; name one subject",
        );
    }
    Ok(())
}

/// Checks a subject to subscribe to.
pub(super) fn check_pattern(pattern: &str) -> Result<(), Error> {
    check_text("the subject", pattern, LONGEST_SUBJECT)?;
    let mut tokens = pattern.split('.').peekable();
    while let Some(token) = tokens.next() {
        match token {
            "" => return refuse("the subject has an empty token; remove the stray dot"),
            ">" if tokens.peek().is_some() => {
                return refuse("`>` can only end a subject; use `*` for one token");
            }
            "*" | ">" => {}
            _ if token.contains(['*', '>']) => {
                return refuse("a wildcard must be a whole token; put dots around it");
            }
            _ => {}
        }
    }
    Ok(())
}

/// Checks a name that becomes one token of a subject, and perhaps a directory on the server.
pub(super) fn check_token(of: &str, name: &str) -> Result<(), Error> {
    check_name(of, name)?;
    match name.chars().find(|c| ".*>/\\".contains(*c)) {
        Some(c) => refuse(format!("the {of} name {name:?} has a `{c}`; use `-` or `_`")),
        None => Ok(()),
    }
}

pub(super) fn check_name(of: &str, name: &str) -> Result<(), Error> {
    check_text(&format!("the {of} name"), name, LONGEST_NAME)
}

fn check_text(what: &str, text: &str, longest: usize) -> Result<(), Error> {
    if text.is_empty() {
        return refuse(format!("{what} is empty; give one"));
    }
    if text.len() > longest {
        return refuse(format!("{what} is over {longest} bytes; shorten it"));
    }
    match text.chars().find(|c| c.is_whitespace() || c.is_control()) {
        Some(c) => refuse(format!("{what} has the character {c:?}; remove it")),
        None => Ok(()),
    }
}

fn refuse(why: impl Into<String>) -> Result<(), Error> {
    Err(Error::new(ErrorKind::InvalidName, why))
}

/// Whether some subject matches both patterns.
pub(super) fn overlap(one: &str, other: &str) -> bool {
    let (mut one, mut other) = (one.split('.'), other.split('.'));
    loop {
        match (one.next(), other.next()) {
            (None, None) | (Some(">"), Some(_)) | (Some(_), Some(">")) => return true,
            (Some(a), Some(b)) if a == b || a == "*" || b == "*" => {}
            _ => return false,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_patterns_may_have_wildcards() {
        for plain in ["a", "a.b-c_d.$e", "größe.7"] {
            assert!(check_subject(plain).is_ok(), "{plain}");
        }
        for wild in ["*", ">", "a.*.c", "a.*.>"] {
            assert!(check_pattern(wild).is_ok() && check_subject(wild).is_err(), "{wild}");
        }
        let long = "a".repeat(513);
        for bad in ["", ".", "a.", ".a", "a..b", "a b", "a\r\nb", "a\0", "a.>.b", "a*", &long] {
            assert!(check_pattern(bad).is_err() && check_subject(bad).is_err(), "{bad}");
        }
    }

    #[test]
    fn patterns_overlap_when_a_subject_matches_both() {
        for (one, other, expected) in [
            ("a.b", "a.b", true),
            ("a.*", "*.b", true),
            ("a.>", "a.b.c", true),
            ("a.>", "a", false),
            ("a.*", "a.b.c", false),
            ("a.b", "a.c", false),
        ] {
            assert_eq!([overlap(one, other), overlap(other, one)], [expected; 2], "{one} {other}");
        }
    }
}
