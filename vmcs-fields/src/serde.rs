//! [`MemoryVmcs`] as a map from a field's name to its value, both as in the text form.

use core::fmt;

use serde::de::{DeserializeSeed, Error, MapAccess, Visitor};
use serde::ser::SerializeMap;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::{Encoding, MemoryVmcs, text};

impl Serialize for MemoryVmcs {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut map = serializer.serialize_map(Some(self.iter().count()))?;
        for (field, value) in self.iter() {
            map.serialize_entry(&format_args!("{field}"), &format_args!("{value:#x}"))?;
        }
        map.end()
    }
}

impl<'de> Deserialize<'de> for MemoryVmcs {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_map(Fields)
    }
}

struct Fields;

impl<'de> Visitor<'de> for Fields {
    type Value = MemoryVmcs;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a map of VMCS fields")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<MemoryVmcs, A::Error> {
        let mut vmcs = MemoryVmcs::new();
        while let Some(field) = map.next_key_seed(Name)? {
            map.next_value_seed(ValueOf(field, &mut vmcs))?;
        }
        Ok(vmcs)
    }
}

struct Name;

impl<'de> DeserializeSeed<'de> for Name {
    type Value = Encoding;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Encoding, D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for Name {
    type Value = Encoding;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("the name of a VMCS field")
    }

    fn visit_str<E: Error>(self, name: &str) -> Result<Encoding, E> {
        let unknown = || E::custom(format_args!("this release knows no VMCS field `{name}`"));
        text::parse_name(name).ok_or_else(unknown)
    }
}

/// Stores the value that it reads.
struct ValueOf<'a>(Encoding, &'a mut MemoryVmcs);

impl<'de> DeserializeSeed<'de> for ValueOf<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_str(self)
    }
}

impl Visitor<'_> for ValueOf<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "the value of {} as a string, such as \"0x1f\"", self.0)
    }

    fn visit_str<E: Error>(self, value: &str) -> Result<(), E> {
        text::parse_value(self.1, self.0, value).map_err(E::custom)
    }
}
