//! How the whole installation is doing.

use crate::{Listed, Result, Sample, Staff};

const MOST_TROUBLED: usize = 10;

pub struct Overview {
    /// The last hour's, ending with the present.
    pub samples: Vec<Sample>,
    pub troubled: Listed,
    pub subscriptions: u64,
}

impl Staff {
    pub async fn overview(&self) -> Result<Overview> {
        let store = &self.backend().store;
        let (mut samples, totals, now) = tokio::try_join!(store.samples(), store.totals(), store.now())?;
        samples.push(Sample::of(now, &totals));
        Ok(Overview {
            samples,
            troubled: self.troubled(0, MOST_TROUBLED).await?,
            subscriptions: totals.subscriptions.iter().sum::<f64>() as u64,
        })
    }
}
