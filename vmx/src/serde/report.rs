//! A [`Report`] as data. Its documentation lists the keys.

use serde::ser::{SerializeSeq, SerializeStruct};
use serde::{Serialize, Serializer};

use super::{Hex, Text};
use crate::check::{Evidence, Report, Undecided, Violation};

/// A sequence whose length is told beforehand, which compact formats need.
struct List<I>(I);

impl<I: Iterator<Item: Serialize> + Clone> Serialize for List<I> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut list = serializer.serialize_seq(Some(self.0.clone().count()))?;
        self.0.clone().try_for_each(|item| list.serialize_element(&item))?;
        list.end()
    }
}

/// Serializes each type as a structure with these keys.
macro_rules! structures {
    ($($ty:ident($this:ident) { $($key:ident: $value:expr,)+ })*) => {$(
        impl Serialize for $ty {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                let $this = self;
                let count = [$(stringify!($key)),+].len();
                let mut out = serializer.serialize_struct(stringify!($ty), count)?;
                $(out.serialize_field(stringify!($key), &$value)?;)+
                out.end()
            }
        }
    )*};
}

structures! {
    Report(report) {
        failure: report.reported_failure().map(Text),
        violations: List(report.violations()),
        undecided: List(report.undecided()),
    }
    Violation(violation) {
        rule: violation.rule().id(),
        requirement: violation.rule().requirement(),
        stage: violation.rule().stage().id(),
        section: violation.rule().section(),
        condition: violation.condition().map(Text),
        evidence: List(violation.evidence()),
    }
    Evidence(evidence) {
        name: Text(evidence.source()),
        value: Hex(evidence.value()),
        offending_bits: Hex(evidence.offending_bits()),
    }
    Undecided(undecided) {
        rule: undecided.rule().id(),
        needs: List(undecided.needs().map(Text)),
    }
}
