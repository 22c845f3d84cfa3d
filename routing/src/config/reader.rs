//! Hands a TOML document to serde, and takes each value in any form that can mean only one thing.
//!
//! One value stands for a list of one, a number may be in quotes, and a name need not be. A number with a
//! dot is passed on as it was typed, since AS 1.10 is not AS 1.1.

use std::fmt::{self, Display};

use serde::de::value::{MapDeserializer, SeqDeserializer};
use serde::de::{
    self, DeserializeOwned, Deserializer, Expected, IntoDeserializer, Unexpected, Visitor,
};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

/// Why a value cannot be read.
#[derive(Debug)]
pub struct Error {
    /// Where in the text the value is, once that is known.
    pub offset: Option<usize>,
    pub cause: Cause,
}

#[derive(Debug)]
pub enum Cause {
    /// A key, and those that its table can have.
    UnknownKey(String, &'static [&'static str]),
    Other(String),
}

impl de::Error for Error {
    fn custom<T: Display>(cause: T) -> Self {
        Self { offset: None, cause: Cause::Other(cause.to_string()) }
    }

    fn unknown_field(key: &str, known: &'static [&'static str]) -> Self {
        Self { offset: None, cause: Cause::UnknownKey(key.into(), known) }
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format_args!("missing key `{key}`"))
    }

    /// The value is not quoted, since it may be a password under the wrong key.
    fn invalid_type(found: Unexpected<'_>, wanted: &dyn Expected) -> Self {
        let found = match found {
            Unexpected::Seq => "a list",
            Unexpected::Map => "a table",
            Unexpected::Bool(_) => "true or false",
            Unexpected::Str(_) => "text",
            _ => "a number",
        };
        Self::custom(format_args!("this key takes {wanted}, and not {found}"))
    }
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.cause {
            Cause::UnknownKey(key, _) => write!(f, "unknown key `{}`", key.escape_debug()),
            Cause::Other(cause) => f.write_str(cause),
        }
    }
}

impl std::error::Error for Error {}

/// The keys of a section.
pub fn keys_of<T: DeserializeOwned>() -> &'static [&'static str] {
    match T::deserialize(MapDeserializer::new([("?", ())].into_iter())) {
        Err(Error { cause: Cause::UnknownKey(_, known), .. }) => known,
        _ => &[],
    }
}

/// One value of a document, or one of its keys.
#[derive(Clone, Copy)]
pub struct Reader<'a> {
    value: Value<'a>,
    offset: usize,
    /// The key that has the value.
    key: &'a str,
}

#[derive(Clone, Copy)]
enum Value<'a> {
    Toml(&'a DeValue<'a>),
    /// A key, or a part of a string.
    Text(&'a str),
}

impl<'a> Reader<'a> {
    pub fn new(key: &'a str, value: &'a Spanned<DeValue<'a>>) -> Self {
        Self { value: Value::Toml(value.get_ref()), offset: value.span().start, key }
    }

    /// Gives an error this value's place, unless it has that of a value inside it.
    fn place<T>(self, outcome: Result<T, Error>) -> Result<T, Error> {
        outcome.map_err(|error| Error { offset: error.offset.or(Some(self.offset)), ..error })
    }

    fn refuse<T>(self, cause: impl Display) -> Result<T, Error> {
        self.place(Err(de::Error::custom(cause)))
    }

    /// A single value as text.
    fn text(self) -> Option<String> {
        match self.value {
            Value::Text(text) => Some(text.into()),
            Value::Toml(DeValue::String(text)) => Some(text.to_string()),
            Value::Toml(DeValue::Integer(number)) => {
                Some(i128::from_str_radix(number.as_str(), number.radix()).ok()?.to_string())
            }
            Value::Toml(DeValue::Float(number)) => Some(number.as_str().into()),
            Value::Toml(DeValue::Boolean(flag)) => Some(flag.to_string()),
            Value::Toml(DeValue::Datetime(_) | DeValue::Array(_) | DeValue::Table(_)) => None,
        }
    }

    /// The value as items of a list. Commas part them, but for those of a regular expression.
    fn parts(self) -> Result<Vec<Self>, Error> {
        let Value::Toml(DeValue::String(text)) = self.value else { return Ok(vec![self]) };
        let has_names = matches!(self.key, "interfaces" | "announce");
        let parts_items = |c: char| c == ',' || has_names && c.is_whitespace();
        if text.contains(['{', '['])
            || text.ends_with('/')
            || text.trim_matches(parts_items).is_empty()
        {
            return Ok(vec![self]);
        }
        let parts = text.split(parts_items).map(str::trim).filter(|part| !part.is_empty());
        let says = |part: &str, word| {
            part.split_once(char::is_whitespace).is_some_and(|it| it.0.eq_ignore_ascii_case(word))
        };
        let mut denied = parts.clone().skip_while(|it| !says(it, "deny"));
        if let Some(part) = denied.find(|it| !says(it, "deny") && !says(it, "permit")) {
            return self.refuse(format!("write `deny` or `permit` before {part}, since it follows a `deny` in the same string"));
        }
        Ok(parts.map(|part| Self { value: Value::Text(part), ..self }).collect())
    }

    fn entries(table: &'a DeTable<'a>) -> impl Iterator<Item = (Self, Self)> {
        table.iter().map(|(key, value)| {
            let (offset, key) = (key.span().start, &**key.get_ref());
            (Self { value: Value::Text(key), offset, key }, Self::new(key, value))
        })
    }
}

impl<'a> IntoDeserializer<'_, Error> for Reader<'a> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

macro_rules! numbers {
    ($($method:ident $visit:ident $kind:ty,)*) => {$(
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
            match self.text().and_then(|text| text.trim().parse().ok()) {
                Some(number) => self.place(visitor.$visit(number)),
                None => self.refuse(format_args!(
                    "`{}` is a whole number from {} to {}", self.key, <$kind>::MIN, <$kind>::MAX
                )),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Error;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let outcome = match (self.value, self.text()) {
            (Value::Toml(DeValue::Array(_)), _) => return self.deserialize_seq(visitor),
            (Value::Toml(DeValue::Table(table)), _) => {
                visitor.visit_map(MapDeserializer::new(Self::entries(table)))
            }
            (Value::Toml(&DeValue::Boolean(flag)), _) => visitor.visit_bool(flag),
            // TOML drops a number's underscores, and a password must stay as it is.
            (Value::Toml(DeValue::Float(_)), _) if self.key == "password" => visitor.visit_f64(0.0),
            (_, Some(text)) => visitor.visit_string(text),
            (_, None) => return self.refuse("put the value in quotes"),
        };
        self.place(outcome)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.place(visitor.visit_some(self))
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(
        self,
        _: &str,
        visitor: V,
    ) -> Result<V::Value, Error> {
        self.place(visitor.visit_newtype_struct(self))
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text().unwrap_or_default().trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "enable" | "enabled" => visitor.visit_bool(true),
            "false" | "no" | "off" | "disable" | "disabled" => visitor.visit_bool(false),
            _ => self.refuse(super::advice::for_flag(self.key)),
        }
    }

    numbers! {
        deserialize_u8 visit_u8 u8,
        deserialize_u16 visit_u16 u16,
        deserialize_u32 visit_u32 u32,
        deserialize_u64 visit_u64 u64,
        deserialize_i64 visit_i64 i64,
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.text().and_then(|text| text.trim().parse().ok()) {
            Some(number) => visitor.visit_f64(number),
            None => self.refuse(format_args!("`{}` is a number", self.key)),
        }
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Toml(DeValue::Boolean(_)) => self.refuse(super::advice::for_name(self.key)),
            _ => self.deserialize_any(visitor),
        }
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        self.deserialize_str(visitor)
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        let items = match self.value {
            Value::Toml(DeValue::Array(items)) => {
                let parts = items.iter().map(|item| Self::new(self.key, item).parts());
                parts.collect::<Result<Vec<_>, _>>()?.concat()
            }
            _ => self.parts()?,
        };
        self.place(SeqDeserializer::new(items.into_iter()).deserialize_any(visitor))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Error> {
        match self.value {
            Value::Toml(DeValue::Table(_)) => self.deserialize_any(visitor),
            _ => self.refuse(format_args!("write `[{}.NAME]`, with its keys below it", self.key)),
        }
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &str,
        keys: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Error> {
        match self.value {
            Value::Toml(DeValue::Table(_)) => self.deserialize_any(visitor),
            Value::Toml(DeValue::Array(items)) if items.len() == 1 => {
                Self::new(self.key, &items[0]).deserialize_struct("", keys, visitor)
            }
            _ => self.refuse(format_args!(
                "`{}` is one table, with keys such as `{}`",
                self.key,
                keys.first().unwrap_or(&"")
            )),
        }
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 i128 u128 f32 char bytes byte_buf unit unit_struct tuple tuple_struct enum identifier
        ignored_any
    }
}
